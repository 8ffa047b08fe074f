//! `sessionctl request`: prints what an approver signs, or waits for the answer.

use super::command_requests;
use crate::{
    files::Files,
    output::{print, print_json},
};
use base::{error::Result, text::sanitized};
use rpc::{
    approvals::{MAX_WAIT, is_request_id},
    proto::ApprovalsReply,
};
use serde_json::json;
use std::{
    process::ExitCode,
    time::{Duration, Instant},
};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct RequestOptions {
    id: String,
    /// Wait for the answer. Exit with 0 if it is approved, 3 if refused or expired, 4 if it still waits
    #[arg(long, value_name = "SECONDS")]
    wait: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum State {
    Waiting,
    Approved,
    Refused,
    /// It has expired or been used, or there never was such a request.
    Gone,
}

impl State {
    fn of(reply: &ApprovalsReply) -> Self {
        match &reply.answer {
            _ if reply.requests.is_empty() => Self::Gone,
            None => Self::Waiting,
            Some(answer) if answer.approved => Self::Approved,
            Some(_) => Self::Refused,
        }
    }
}

/// Asks until the request has an answer or the time is up. The daemon may restart meanwhile.
fn await_answer(files: &Files, id: &str, patience: Duration) -> Result<ApprovalsReply> {
    let deadline = Instant::now() + patience;
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        let seconds = left.min(MAX_WAIT).as_secs_f64().ceil().to_string();
        match command_requests::call(files, &["show", id, &seconds]) {
            Ok(reply) if State::of(&reply) != State::Waiting => return Ok(reply),
            outcome if Instant::now() >= deadline => return outcome,
            Ok(_) => {}
            Err(_) => std::thread::sleep(RETRY_PAUSE),
        }
    }
}

pub fn run(
    RequestOptions { id, wait }: &RequestOptions,
    files: &Files,
    json: bool,
) -> Result<ExitCode> {
    if !is_request_id(id) {
        bail!("`{}` is not the ID of a request, which has 12 hexadecimal digits", sanitized(id));
    }
    let patience = Duration::from_secs(wait.unwrap_or(0).into());
    let reply = command_requests::unless_refused(await_answer(files, id, patience)?)?;
    let (state, answer) = (State::of(&reply), reply.answer.clone().unwrap_or_default());
    let colon = if answer.message.is_empty() { "" } else { ": " };
    let in_words = sanitized(match state {
        State::Waiting => format!("request {id} is waiting for an approver"),
        State::Approved => {
            format!("{} has approved request {id}; run the command again", answer.approver)
        }
        State::Refused => {
            format!("{} has refused request {id}{colon}{}", answer.approver, answer.message)
        }
        State::Gone => format!("there is no request {id}; it may have expired or been used"),
    });
    if json {
        let mut fields =
            reply.requests.first().map_or(json!({"id": id}), command_requests::to_json);
        (fields["state"], fields["text"]) = (json!(state), reply.text.into());
        (fields["approver"], fields["message"]) = (answer.approver.into(), answer.message.into());
        print_json(&fields);
    } else if wait.is_some() {
        outln!("{in_words}");
    } else {
        // Standard output has nothing but what is to be signed.
        print(reply.text.as_bytes());
        if state != State::Waiting || reply.text.is_empty() {
            eprintln!("{in_words}");
        }
    }
    Ok(ExitCode::from(match state {
        State::Gone => 3,
        State::Refused if wait.is_some() => 3,
        State::Waiting if wait.is_some() => 4,
        _ => 0,
    }))
}
