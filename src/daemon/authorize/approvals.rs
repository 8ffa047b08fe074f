//! The verdict on an exec that an approve rule matches. Nothing waits: the exec is denied with a
//! request, and permitted once when it is tried again after the approval.

use super::{
    approval_store::{APPROVAL_SECONDS, MAX_REQUESTS_OF_A_USER, RequestOutcome},
    local_rules::LocalMethod,
    new_request,
};
use people::People;
use policy::{CommandRule, request::CommandRequest};
use prost::Message;
use rpc::{now_micros, proto::Verdict};

/// An approver is shown all of a request, so it must be of a size that a person can read.
const MAX_REQUEST_BYTES: usize = 32 << 10;

/// Returns `permission` if an approval has been used up for the exec, and otherwise `denial` with
/// what the user is to do.
pub async fn verdict(
    local: &LocalMethod,
    people: &People,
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
    let too_large =
        || deny(format!(", but a request is limited to {} KiB", MAX_REQUEST_BYTES >> 10));
    if exec.args.iter().map(Vec::len).sum::<usize>() > MAX_REQUEST_BYTES {
        return too_large();
    }
    let (store, records) = (local.approvals.clone(), local.records.clone());
    let (new, record) =
        match new_request::make(request, (rule, facts), people, &records.masker, now) {
            Ok(made) => made,
            Err(why) => return deny(format!(", but {why}")),
        };
    if new.request.encoded_len() > MAX_REQUEST_BYTES || facts.requesters.len() > 8 {
        return too_large();
    }
    let can_be_signed = new.signable_on.is_some() && !people.knows_no_key();
    let work = move || store.lock(now).use_or_add(new, || records.note_for_user(record));
    let outcome = tokio::task::spawn_blocking(work).await;
    match outcome.unwrap_or_else(|_| Err(error!("the daemon is stopping"))) {
        Ok(RequestOutcome::Answered { id, answer }) if answer.approved => {
            let (approver, approver_key) = (answer.approver, answer.key);
            Verdict { request: id, approver, approver_key, message: String::new(), ..permission }
        }
        Ok(RequestOutcome::Answered { id, answer }) => {
            let colon = if answer.message.is_empty() { "" } else { ": " };
            let message = format!(
                "{} has refused request {id}{colon}{} (to ask again, give a new reason with `sessionctl reason`)",
                answer.approver, answer.message
            );
            Verdict { request: id, approver: answer.approver, message, ..denial }
        }
        Ok(RequestOutcome::Waiting { id, voided }) => {
            let voided = voided.map(|id| {
                format!(" Request {id} is void, since the program or the directory has changed.")
            });
            let advice = rule.message.as_ref().map(|message| format!(" {message}"));
            let or_sign = format!(" or to sign what `sessionctl request {id}` prints,");
            let denial = deny(format!(
                ".{} Ask one to run `sessionctl approve {id}` on this host,{} and then run the same command again within {} minutes.{}",
                voided.unwrap_or_default(),
                if can_be_signed { &or_sign } else { "" },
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
