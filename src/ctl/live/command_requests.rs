//! The part of `sessionctl approve` that deals with requests to run a command.

use crate::{
    files::{Files, wrapper_program},
    output::time_of_seconds,
};
use base::{
    error::{Context, Error, Result},
    text::{quoted_words, sanitized},
};
use host::programs::tool_name;
use prost::Message;
use rpc::{
    approvals,
    proto::{ApprovalRequest, ApprovalsReply},
};
use serde_json::{Value, json};
use std::process::Command;

fn ask(files: &Files, words: &[&str]) -> Result<Vec<ApprovalRequest>> {
    let words = Vec::from_iter(words.iter().map(ToString::to_string));
    let reply = if nix::unistd::geteuid().is_root() {
        approvals::ask(&files.endpoint()?, &words, 0)?
    } else {
        // Only root can reach the daemon and see who we are, so the setuid wrapper asks for us.
        let wrapper = wrapper_program()?;
        let output = Command::new(&wrapper).arg("--approvals").args(words).output();
        let output = output.context(format_args!("cannot run {}", wrapper.display()))?;
        if !output.status.success() {
            bail!("{}", sanitized(output.stderr.trim_ascii()));
        }
        ApprovalsReply::decode(&output.stdout[..]).context("the wrapper's answer")?
    };
    match &*reply.refusal {
        "" => Ok(reply.requests),
        why => Err(Error::new(sanitized(why))),
    }
}

pub fn waiting(files: &Files) -> Result<Vec<ApprovalRequest>> {
    ask(files, &["list"])
}

pub fn answer(files: &Files, id: &str, deny: bool, message: &str) -> Result<ApprovalRequest> {
    let words = if deny { &["deny", id, message][..] } else { &["allow", id] };
    ask(files, words)?.pop().ok_or_else(|| error!("the daemon's reply names no request"))
}

fn command_line(request: &ApprovalRequest) -> String {
    quoted_words([&request.command].into_iter().chain(&request.args))
}

pub fn summary(request: &ApprovalRequest) -> String {
    format!("{} | for {} as {}", command_line(request), request.user, request.run_as)
}

/// It has the fields of an agent's confirmation too, since both are in one list.
pub fn to_json(request: &ApprovalRequest) -> Value {
    let mut fields = json!(request);
    fields["summary"] = summary(request).into();
    fields["requested"] = time_of_seconds(request.requested).into();
    fields["expires"] = time_of_seconds(request.expires).into();
    fields
}

/// Prints all of a request, however long, with each value on one line.
pub fn print(request: &ApprovalRequest) {
    let or_none = |text: String| if text.is_empty() { "(none)".into() } else { text };
    let is_renamed = request.called.as_bytes() != tool_name(request.command.as_bytes());
    outln!("request {}, until {}", request.id, time_of_seconds(request.expires));
    for (label, value) in [
        ("user", format!("{}, in login {}", request.user, request.session)),
        ("reason", or_none(request.reason.clone())),
        ("rule", request.rule.clone()),
        ("as", request.run_as.clone()),
        ("directory", quoted_words([&request.cwd])),
        ("variables", or_none(quoted_words(&request.variables))),
        ("command", command_line(request)),
        ("called", if is_renamed { quoted_words([&request.called]) } else { String::new() }),
        ("may start", request.starts.clone()),
        ("confined", request.confinement.clone()),
    ] {
        if !value.is_empty() {
            outln!("  {label:10} {}", sanitized(value));
        }
    }
    outln!("");
}
