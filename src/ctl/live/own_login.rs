//! `sessionctl list`, `why` and `reason`. Users run these in their own logins, where only the
//! wrapper can reach the daemon and the supervisor.

use crate::{
    files,
    output::{print, print_json, to_the_second},
};
use base::{
    error::{Context, Result},
    text::{quoted_words, sanitized},
};
use record::ConfinementRecord;
use rpc::{
    inquiry::{self, Topic},
    reason,
};
use serde_json::Value;
use std::{
    io::Write,
    os::unix::process::CommandExt,
    process::{Command, Stdio},
};

pub fn list(json: bool) -> Result<()> {
    if json {
        inquire(Topic::List, b"").map(|answer| print(&answer))
    } else {
        become_wrapper("--list")
    }
}

pub fn give_reason(words: &[String]) -> Result<()> {
    become_wrapper(&format!("{}{}", reason::OPTION, reason::parse(words.join(" ").as_bytes())?))
}

pub fn why(json: bool) -> Result<()> {
    let entries: Vec<Value> =
        serde_json::from_slice(&inquire(Topic::Why, b"")?).context("the daemon's answer")?;
    if entries.is_empty() && !json {
        outln!("Nothing of yours has been denied lately, and no confined command has failed.");
    }
    entries.iter().for_each(if json { print_json } else { print_entry });
    Ok(())
}

fn print_entry(entry: &Value) {
    let text = |key: &str| sanitized(entry[key].as_str().unwrap_or_default());
    let args = entry["args"].as_array().into_iter().flatten();
    let line = quoted_words([&entry["command"]].into_iter().chain(args).filter_map(Value::as_str));
    outln!("{} {:8} {line}", to_the_second(&text("time")), text("state"));
    let confinement = serde_json::from_value::<ConfinementRecord>(entry["confinement"].clone());
    for (label, value) in [
        ("as", text("run_as")),
        ("rule", text("rule")),
        ("request", text("request")),
        ("message", text("message")),
        (
            "exit status",
            entry["exit_status"].as_u64().map(|one| one.to_string()).unwrap_or_default(),
        ),
        ("confined to", confinement.map(|one| sanitized(one.to_string())).unwrap_or_default()),
        ("next", text("next")),
    ] {
        if !value.is_empty() {
            outln!("  {label}: {value}");
        }
    }
}

pub fn inquire(topic: Topic, input: &[u8]) -> Result<Vec<u8>> {
    through_wrapper(&[inquiry::OPTION, topic.word()], input)
}

/// Only root can reach the daemon and see who we are, so the setuid wrapper asks for us.
pub fn through_wrapper(args: &[&str], input: &[u8]) -> Result<Vec<u8>> {
    let wrapper = files::wrapper_program()?;
    let mut command = Command::new(&wrapper);
    command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let output = command.spawn().and_then(|mut child| {
        // If the wrapper does not read it all, it says why.
        let _ = child.stdin.take().map(|mut pipe| pipe.write_all(input));
        child.wait_with_output()
    });
    let output = output.context(format_args!("cannot run {}", wrapper.display()))?;
    if !output.status.success() {
        bail!("{}", sanitized(output.stderr.trim_ascii()));
    }
    Ok(output.stdout)
}

fn become_wrapper(argument: &str) -> Result<()> {
    let wrapper = files::wrapper_program()?;
    bail!("cannot run {}: {}", wrapper.display(), Command::new(&wrapper).arg(argument).exec())
}
