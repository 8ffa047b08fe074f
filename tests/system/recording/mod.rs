//! Terminal recording: what is kept, what the user cannot do about it, and what comes back.

mod input;
mod kept;
mod screen_text;
mod shown;
mod transfers;
mod transparent;
mod trouble;

use crate::host::{CONFIG, Host};
use serde_json::json;

const STORE: &str = "/var/lib/session-wrapper/recordings";

fn recording(settings: &str) -> Host {
    let host = Host::running();
    host.write(CONFIG, settings);
    host
}

/// The id of the latest login.
fn latest(host: &Host) -> String {
    host.record(json!({"event": "session_start"}))["session"].as_str().unwrap().into()
}

/// Waits for the latest login to end, and returns its id.
fn ended(host: &Host) -> String {
    host.wait_for_no_wrapper();
    latest(host)
}

fn text(host: &Host, id: &str) -> String {
    host.root(&format!("sessionctl replay {id} --text")).ok().into()
}

/// The keys that are stored, joined.
fn keys(host: &Host, id: &str) -> String {
    let events = cast(host, id, "");
    events.iter().filter(|event| event[1] == "i").map(|event| event[2].as_str().unwrap()).collect()
}

fn cast(host: &Host, id: &str, options: &str) -> Vec<serde_json::Value> {
    let ran = host.root(&format!("sessionctl replay {id} --cast {options}"));
    ran.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn stored(host: &Host, id: &str) -> String {
    host.read(&format!("{STORE}/{id}.rec"))
}
