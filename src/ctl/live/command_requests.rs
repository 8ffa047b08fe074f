//! Asks the daemon about requests to run a command, for `sessionctl approve` and `request`.

use super::own_login::through_wrapper;
use crate::{files::Files, output::time_of_seconds};
use base::{
    error::{Context, Error, Result},
    text::sanitized,
};
use people::request_text::{command_line, details};
use prost::Message;
use rpc::{
    approvals,
    proto::{ApprovalRequest, ApprovalsReply},
};
use serde_json::{Value, json};

/// Fails only if the daemon cannot be asked.
pub fn call(files: &Files, words: &[&str]) -> Result<ApprovalsReply> {
    if nix::unistd::geteuid().is_root() {
        approvals::ask(
            &files.endpoint()?,
            &Vec::from_iter(words.iter().map(ToString::to_string)),
            0,
        )
    } else {
        let answer = through_wrapper(&[&["--approvals"], words].concat(), b"")?;
        ApprovalsReply::decode(&answer[..]).context("the wrapper's answer")
    }
}

pub fn unless_refused(reply: ApprovalsReply) -> Result<ApprovalsReply> {
    match &*reply.refusal {
        "" => Ok(reply),
        why => Err(Error::new(sanitized(why))),
    }
}

pub fn waiting(files: &Files) -> Result<Vec<ApprovalRequest>> {
    Ok(unless_refused(call(files, &["list"])?)?.requests)
}

/// Returns the request, and who has answered it.
fn decide(files: &Files, words: &[&str]) -> Result<(ApprovalRequest, String)> {
    let mut reply = unless_refused(call(files, words)?)?;
    let request = reply.requests.pop().ok_or_else(|| error!("the daemon's reply names no request"));
    Ok((request?, reply.answer.unwrap_or_default().approver))
}

pub fn answer(files: &Files, id: &str, deny: bool, message: &str) -> Result<ApprovalRequest> {
    let words = if deny { &["deny", id, message][..] } else { &["allow", id] };
    Ok(decide(files, words)?.0)
}

pub fn hand_in(files: &Files, id: &str, signature: &str) -> Result<(ApprovalRequest, String)> {
    decide(files, &["allow", id, signature])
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

pub fn print(request: &ApprovalRequest) {
    outln!("request {}, until {}", request.id, time_of_seconds(request.expires));
    outln!("{}", details(request));
}
