//! The verdict on an exec that an approve rule matches. Nothing waits: the exec is denied with a
//! request, and permitted once when it is tried again after the approval.

use super::approval_store::{
    APPROVAL_SECONDS, ApprovalStore, MAX_REQUESTS_OF_A_USER, RequestOutcome, StoredRequest,
    WAITING_SECONDS,
};
use base::text::{sha256_hex, to_utf8};
use policy::{CommandRule, request::CommandRequest};
use prost::Message;
use rpc::{
    now_micros,
    proto::{ApprovalFacts, ApprovalRequest, Verdict},
};
use std::sync::Arc;

/// An approver is shown all of a request, so it must be of a size that a person can read.
const MAX_REQUEST_BYTES: usize = 32 << 10;

/// Returns `permission` if an approval has been used up for the exec, and otherwise `denial` with
/// what the user is to do.
pub async fn verdict(
    store: &Arc<ApprovalStore>,
    request: &CommandRequest<'_>,
    rule: &CommandRule,
    denial: Verdict,
    permission: Verdict,
) -> Verdict {
    let deny =
        |more: String| Verdict { message: format!("{}{more}", denial.message), ..denial.clone() };
    let exec = request.exec;
    if let Some(obstacle) = exec.confine_support().why_not_held() {
        return deny(format!(", but {obstacle}"));
    }
    // Nobody is asked about, and no approval is spent on, a command that could not be confined.
    let permission = permission.given_support(exec.confine_support());
    let facts = match &exec.approval_facts {
        _ if !permission.allows() => return permission,
        None => {
            return Verdict { wants_approval_facts: true, ..deny("; run it again to ask".into()) };
        }
        Some(facts) if !facts.obstacle.is_empty() => {
            return deny(format!(", but {}", facts.obstacle));
        }
        Some(facts) => facts,
    };
    let now = now_micros() / 1_000_000;
    let new = new_request(request, rule, facts, now);
    if new.request.encoded_len() > MAX_REQUEST_BYTES || facts.requesters.len() > 8 {
        return deny(format!(", but a request is limited to {} KiB", MAX_REQUEST_BYTES >> 10));
    }
    let store = store.clone();
    let outcome = tokio::task::spawn_blocking(move || store.lock(now).use_or_add(new)).await;
    match outcome.unwrap_or_else(|_| Err(error!("the daemon is stopping"))) {
        Ok(RequestOutcome::Answered { id, answer }) if answer.approved => {
            Verdict { request: id, approver: answer.approver, message: String::new(), ..permission }
        }
        Ok(RequestOutcome::Answered { id, answer }) => {
            let colon = if answer.message.is_empty() { "" } else { ": " };
            let message =
                format!("{} has refused request {id}{colon}{}", answer.approver, answer.message);
            Verdict { request: id, approver: answer.approver, message, ..denial }
        }
        Ok(RequestOutcome::Waiting { id, voided }) => {
            let voided = voided.map(|id| {
                format!(" Request {id} is void, since the program or the directory has changed.")
            });
            let advice = rule.message.as_ref().map(|message| format!(" {message}"));
            let denial = deny(format!(
                ".{} Ask one to run `sessionctl approve {id}` on this host, and then run the same command again within {} minutes.{}",
                voided.unwrap_or_default(),
                APPROVAL_SECONDS / 60,
                advice.unwrap_or_default()
            ));
            Verdict { request: id, ..denial }
        }
        Ok(RequestOutcome::TooMany) => deny(format!(
            ", but you have {MAX_REQUESTS_OF_A_USER} open requests, which is the limit; each lapses after an hour"
        )),
        Err(error) => {
            tracing::error!("{error}");
            deny(", but the daemon cannot store requests; tell your administrator".into())
        }
    }
}

fn new_request(
    request: &CommandRequest,
    rule: &CommandRule,
    facts: &ApprovalFacts,
    now: i64,
) -> StoredRequest {
    let CommandRequest { login, exec, .. } = *request;
    let set_by_user = exec.env.iter().map(|one| [&one.name[..], b"=", &one.value].concat());
    let (user, group) = match exec.sudo.as_ref().filter(|sudo| sudo.edits) {
        Some(sudo) => (sudo.target.clone(), &sudo.group),
        None => (
            request
                .run_as
                .map_or_else(|| exec.run_as.unwrap_or(u32::MAX).to_string(), String::from),
            if exec.run_as_group.is_empty() { &exec.sudo_group } else { &exec.run_as_group },
        ),
    };
    // The retry has to be the same in all that is set here.
    let shown = ApprovalRequest {
        user: login.user.clone(),
        approvers: rule.approvers.clone(),
        command: to_utf8(&exec.command),
        called: to_utf8(&exec.argv0),
        args: exec.args.iter().map(|word| to_utf8(word)).collect(),
        run_as: if group.is_empty() { user } else { format!("{user}:{group}") },
        cwd: to_utf8(&exec.cwd),
        variables: set_by_user
            .chain(facts.environment.iter().cloned())
            .map(|entry| to_utf8(&entry))
            .collect(),
        starts: rule.starts.as_ref().map(ToString::to_string).unwrap_or_default(),
        confinement: rule.confine.as_ref().map(ToString::to_string).unwrap_or_default(),
        ..ApprovalRequest::default()
    };
    let same =
        serde_json::json!([shown, exec.identity, exec.called, exec.run_as, facts.requesters]);
    StoredRequest {
        command_digest: sha256_hex(&same.to_string()),
        files_digest: facts.files_digest.clone(),
        requesters: facts.requesters.clone(),
        request: ApprovalRequest {
            session: login.session.clone(),
            requested: now,
            expires: now + WAITING_SECONDS,
            rule: rule.name.clone(),
            reason: exec.reason.clone(),
            ..shown
        },
        answer: None,
        written: Default::default(),
        refused_attempts: 0,
    }
}
