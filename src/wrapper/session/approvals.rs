//! `session-wrapper --approvals`, through which `sessionctl approve` and `request` reach the daemon for
//! a user who is not root. The reply goes to standard output as protobuf.

use crate::privilege::Identity;
use base::error::{Context, Result};
use config::wrapper::WrapperConfig;
use prost::Message;
use rpc::approvals;
use std::io::Write;

pub fn run(words: &[String], config: &WrapperConfig, identity: &Identity) -> Result<()> {
    let reply = approvals::ask(&config.endpoint(), words, identity.credentials.uid);
    // The user controls standard output, so root's rights are dropped before writing.
    identity.switch_permanently()?;
    let mut out = std::io::stdout();
    out.write_all(&reply?.encode_to_vec()).and_then(|()| out.flush()).context("cannot write")
}
