//! `sessionctl list` and `sessionctl reason`. Users run these in their own logins, where only the
//! wrapper can reach the daemon and the supervisor.

use crate::files;
use base::error::Result;
use rpc::reason;
use std::{os::unix::process::CommandExt, process::Command};

pub fn list() -> Result<()> {
    run_wrapper("--list")
}

pub fn give_reason(words: &[String]) -> Result<()> {
    run_wrapper(&format!("{}{}", reason::OPTION, reason::parse(words.join(" ").as_bytes())?))
}

fn run_wrapper(argument: &str) -> Result<()> {
    let wrapper = files::wrapper_program()?;
    bail!("cannot run {}: {}", wrapper.display(), Command::new(&wrapper).arg(argument).exec())
}
