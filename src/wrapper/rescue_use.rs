//! Reports each time that a user gets through only because they are a rescue user.
//!
//! The daemon may be down just then, so syslog is told at once, besides the audit log.

use base::{logging, sync::lock, text::sanitized};
use rpc::{
    Client, Source,
    proto::{RescueUse, Verdict, event::What},
};
use std::sync::Mutex;

/// The faults that were met before the login had a client of the daemon.
static UNRECORDED: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// For a fault at the start of a login. [`record_noted`] records it later.
pub fn note(user: &str, fault: String) {
    logging::report_rescue(user, &fault);
    lock(&UNRECORDED).push(fault);
}

pub fn record_noted(client: &Client) {
    for fault in lock(&UNRECORDED).drain(..) {
        client.record(client.event(What::Rescue(RescueUse { fault })));
    }
}

pub fn record(client: &Client, fault: String) {
    note(&client.login().user, fault);
    record_noted(client);
}

/// For a verdict that may have been given in an outage. Its own record has the source `rescue`.
pub fn note_verdict(client: &Client, verdict: &Verdict, subject: &[u8]) {
    if verdict.is_from(Source::Rescue) {
        let fault = format!("{} is permitted without a verdict", sanitized(subject));
        logging::report_rescue(&client.login().user, &fault);
    }
}
