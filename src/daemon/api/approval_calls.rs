//! Lists and answers requests for approval, and decides who may do so.

use crate::{
    authorize::approval_store::{APPROVAL_SECONDS, Answer, StoredRequest, WAITING_SECONDS},
    state::Daemon,
};
use base::{error::Result, text::unescape};
use host::accounts;
use record::Reporter;
use rpc::{
    now_micros,
    proto::{
        ApprovalDecision, ApprovalRequest, ApprovalsCall, ApprovalsReply, Event, Exec, Login,
        Operation, event::What,
    },
    reason,
};

/// No rule or budget need apply to the caller, so only this many failures on one request are logged.
const MAX_LOGGED_ATTEMPTS: u32 = 20;

/// This may wait for the disk and the name service.
pub fn answer(daemon: &Daemon, reporter: &Reporter, call: &ApprovalsCall) -> ApprovalsReply {
    let outcome = approver_groups(call).and_then(|groups| match &*call.id {
        "" => Ok(waiting(daemon, call, &groups)),
        _ => decide(daemon, reporter, call, &groups).map(|request| vec![request]),
    });
    daemon.records.flush();
    match outcome {
        Ok(requests) => ApprovalsReply { requests, refusal: String::new() },
        Err(error) => ApprovalsReply { requests: Vec::new(), refusal: error.to_string() },
    }
}

/// The groups come from the name service as it is now. Those of an open login may have been taken
/// away, and a grant may come from the very user who asks.
fn approver_groups(call: &ApprovalsCall) -> Result<Vec<String>> {
    match &call.approver {
        Some(person) => accounts::groups_of(&accounts::existing(&person.name)?.name),
        None => Ok(Vec::new()),
    }
}

fn waiting(daemon: &Daemon, call: &ApprovalsCall, groups: &[String]) -> Vec<ApprovalRequest> {
    let open = daemon.local.approvals.lock(now_micros() / 1_000_000);
    let is_listed = |one: &&StoredRequest| {
        one.answer.is_none()
            && (call.approver.is_none() || check_approver(one, call, groups).is_ok())
    };
    let mut requests =
        Vec::from_iter(open.by_id.values().filter(is_listed).map(|one| one.request.clone()));
    requests.sort_by_key(|request| request.requested);
    requests
}

/// Returns the approver's name, if they may answer this request.
fn check_approver<'c>(
    one: &StoredRequest,
    call: &'c ApprovalsCall,
    groups: &[String],
) -> Result<&'c str> {
    let Some(person) = call.approver.as_ref().filter(|person| person.uid != 0) else {
        bail!("root is acting for no known person; an approver has to log in by SSH as themselves");
    };
    if one.is_from(person) || one.requesters.iter().any(|who| Some(who.uid) == call.login_uid) {
        bail!("you cannot answer a request from yourself, or from another name for your account");
    }
    if !one.request.approvers.iter().any(|group| groups.contains(group)) {
        bail!("only a member of {} can answer this request", one.request.approvers.join(" or "));
    }
    Ok(&person.name)
}

fn decide(
    daemon: &Daemon,
    reporter: &Reporter,
    call: &ApprovalsCall,
    groups: &[String],
) -> Result<ApprovalRequest> {
    let message = reason::parse(call.message.as_bytes()).map_err(|_| {
        error!("a message is one line of up to 500 bytes, without control characters")
    })?;
    let now = now_micros() / 1_000_000;
    let mut open = daemon.local.approvals.lock(now);
    let Some(one) = open.by_id.get_mut(&call.id) else {
        bail!("no request {} is waiting; it may have lapsed or been used", call.id);
    };
    let approver = check_approver(one, call, groups).and_then(|approver| match &one.answer {
        // An approval can be taken back until it is used.
        Some(answer) if call.approve || !answer.approved => {
            bail!("{} has answered request {} already", answer.approver, call.id)
        }
        _ => Ok(approver),
    });
    let approver = approver.inspect_err(|error| {
        one.refused_attempts = one.refused_attempts.saturating_add(1);
        if one.refused_attempts <= MAX_LOGGED_ATTEMPTS {
            log_failure(daemon, reporter, call, error.to_string());
        }
    })?;
    let mut one = one.clone();
    let answer =
        Answer { approved: call.approve, approver: approver.into(), message: message.into() };
    log_decision(daemon, reporter, call, &one.request, &answer)?;
    one.request.expires = now + if call.approve { APPROVAL_SECONDS } else { WAITING_SECONDS };
    let request = one.request.clone();
    let mut saved = open.save(StoredRequest { answer: Some(answer), ..one });
    if saved.is_err() && !call.approve {
        // The user then misses the message, but an earlier approval is gone all the same.
        saved = open.remove(&call.id);
    }
    saved.inspect_err(|error| log_failure(daemon, reporter, call, error.to_string()))?;
    Ok(request)
}

/// The record goes under the login that asked, so that its report shows it.
fn log_decision(
    daemon: &Daemon,
    reporter: &Reporter,
    call: &ApprovalsCall,
    request: &ApprovalRequest,
    answer: &Answer,
) -> Result<()> {
    let exec = Exec {
        command: unescape(&request.command),
        called: unescape(&request.called),
        argv0: unescape(&request.called),
        args: request.args.iter().map(|word| unescape(word)).collect(),
        ..Exec::default()
    };
    let what = What::Approval(ApprovalDecision {
        request: request.id.clone(),
        exec: Some(exec),
        run_as: request.run_as.clone(),
        approver: answer.approver.clone(),
        approver_session: call.session.clone(),
        approved: answer.approved,
        message: answer.message.clone(),
    });
    let login =
        Login { session: request.session.clone(), user: request.user.clone(), ..Login::default() };
    if answer.approved {
        let logged =
            daemon.records.log_before_permitting(&login, reporter, &Event::now(what), None);
        return logged.map_err(|why| error!("{why}"));
    }
    daemon.records.log(&login, Some(reporter), &Event::now(what), None);
    Ok(())
}

fn log_failure(daemon: &Daemon, reporter: &Reporter, call: &ApprovalsCall, message: String) {
    let user = call.approver.as_ref().map_or("root", |person| &person.name).into();
    let login = Login { session: call.session.clone(), user, ..Login::default() };
    let (action, target, result) = ("approve".into(), call.id.clone(), "failed".into());
    let what =
        What::Operation(Operation { action, target, result, message, ..Operation::default() });
    daemon.records.log(&login, Some(reporter), &Event::now(what), None);
}
