//! Lists, shows and answers requests for approval.

use super::approvers::Approver;
use crate::{
    authorize::approval_store::{APPROVAL_SECONDS, Answer, StoredRequest, WAITING_SECONDS},
    state::Daemon,
};
use base::{
    error::Result,
    text::{to_utf8, unescape},
};
use host::system::host_name;
use people::{People, Signature};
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

struct Call<'a> {
    daemon: &'a Daemon,
    reporter: &'a Reporter,
    call: &'a ApprovalsCall,
    people: &'a People,
    caller: Result<Approver>,
    now: i64,
}

/// This may wait for the disk and the name service.
pub fn answer(daemon: &Daemon, reporter: &Reporter, call: &ApprovalsCall) -> ApprovalsReply {
    let (people, now) = (&*daemon.people.get(), now_micros() / 1_000_000);
    let caller = Approver::of_call(daemon, call, people);
    let this = Call { daemon, reporter, call, people, caller, now };
    let outcome = match (&*call.id, call.show_after_seconds) {
        ("", _) => this.list(),
        (_, Some(_)) => this.show(),
        (_, None) => this.decide(),
    };
    daemon.records.flush();
    outcome.unwrap_or_else(|why| ApprovalsReply { refusal: why.to_string(), ..Default::default() })
}

fn reply_about(one: StoredRequest) -> ApprovalsReply {
    let answer = one.answer.map(|Answer { approved, approver, message, key }| ApprovalDecision {
        approved,
        approver,
        message,
        approver_key: key,
        ..ApprovalDecision::default()
    });
    ApprovalsReply { requests: vec![one.request], text: one.text, answer, refusal: String::new() }
}

impl Call<'_> {
    fn find(&self) -> Option<StoredRequest> {
        self.daemon.local.approvals.lock(self.now).by_id.get(&self.call.id).cloned()
    }

    fn list(&self) -> Result<ApprovalsReply> {
        let approver = match &self.caller {
            Err(why) if self.call.caller_uid != 0 => return Err(why.clone()),
            caller => caller.as_ref().ok(),
        };
        let mut open =
            Vec::from_iter(self.daemon.local.approvals.lock(self.now).by_id.values().cloned());
        open.retain(|one| {
            one.answer.is_none() && approver.is_none_or(|who| who.check(one, self.people).is_ok())
        });
        open.sort_by_key(|one| one.request.requested);
        let requests = open.into_iter().map(|one| one.request).collect();
        Ok(ApprovalsReply { requests, ..ApprovalsReply::default() })
    }

    fn show(&self) -> Result<ApprovalsReply> {
        let Some(one) = self.find() else { return Ok(ApprovalsReply::default()) };
        if self.call.caller_uid != 0 {
            let caller = self.caller.as_ref().map_err(Clone::clone)?;
            if !caller.has_asked(&one, self.people) && caller.check(&one, self.people).is_err() {
                bail!(
                    "only its requester, its approvers and root can see request {}",
                    self.call.id
                );
            }
        }
        Ok(reply_about(one))
    }

    fn decide(&self) -> Result<ApprovalsReply> {
        let Self { daemon, call, now, .. } = *self;
        let message = reason::parse(call.message.as_bytes()).map_err(|_| {
            error!("a message is one line of up to 500 bytes, without control characters")
        })?;
        let message = to_utf8(&daemon.records.masker.line(message.as_bytes()));
        let gone = || error!("no request {} is waiting; it may have lapsed or been used", call.id);
        // The name service may be slow, and execs need the lock. Nothing that this looks at changes.
        let decision = self.check(&self.find().ok_or_else(gone)?);
        let mut open = daemon.local.approvals.lock(now);
        let one = open.by_id.get_mut(&call.id).ok_or_else(gone)?;
        let decision = decision.and_then(|decision| match &one.answer {
            // An approval can be taken back until it is used.
            Some(answer) if call.approve || !answer.approved => {
                bail!("{} has answered request {} already", answer.approver, call.id)
            }
            _ => Ok(ApprovalDecision { approved: call.approve, message, ..decision }),
        });
        let decision = decision.inspect_err(|error| {
            one.refused_attempts = one.refused_attempts.saturating_add(1);
            if one.refused_attempts <= MAX_LOGGED_ATTEMPTS {
                self.log_failure(error.to_string());
            }
        })?;
        let mut one = one.clone();
        one.answer = Some(Answer {
            approved: decision.approved,
            approver: decision.approver.clone(),
            message: decision.message.clone(),
            key: decision.approver_key.clone(),
        });
        self.log_decision(&one.request, decision)?;
        one.request.expires = now + if call.approve { APPROVAL_SECONDS } else { WAITING_SECONDS };
        let mut saved = open.save(one.clone());
        if saved.is_err() && !call.approve {
            // The user then misses the message, but an earlier approval is gone all the same.
            saved = open.remove(&call.id);
        }
        saved.inspect_err(|error| self.log_failure(error.to_string()))?;
        Ok(reply_about(one))
    }

    /// Says who answers, if they may.
    fn check(&self, one: &StoredRequest) -> Result<ApprovalDecision> {
        let Self { call, people, .. } = *self;
        if call.signature.is_empty() {
            let approver = self.caller.as_ref().map_err(Clone::clone)?;
            approver.check(one, people)?;
            let (approver, approver_session) = (approver.name.clone(), call.session.clone());
            return Ok(ApprovalDecision { approver, approver_session, ..Default::default() });
        }
        // A copy of this host's disk has the request too.
        if !call.approve || one.signable_on.is_none() || one.signable_on != host_name() {
            bail!(
                "a signature cannot answer this request; run `sessionctl approve` as an approver"
            );
        }
        let signature = Signature::parse(&call.signature)?;
        let signed = signature.verify(&one.text, people, self.now)?;
        let (approver_key, text) = (signed.credential.fingerprint(), signed.text.clone());
        let approver = Approver::of_signature(signed, people)?;
        approver.check(one, people)?;
        let (approver, signature) = (approver.name, signature.armored);
        Ok(ApprovalDecision { approver, approver_key, signature, text, ..Default::default() })
    }

    /// The record goes under the login that asked, so that its report shows it.
    fn log_decision(&self, request: &ApprovalRequest, decision: ApprovalDecision) -> Result<()> {
        let ApprovalRequest { id, session, user, account, run_as, command, called, args, .. } =
            request.clone();
        let exec = Some(Exec {
            command: unescape(&command),
            called: unescape(&called),
            argv0: unescape(&called),
            args: args.iter().map(|word| unescape(word)).collect(),
            ..Exec::default()
        });
        let (records, is_approved) = (&self.daemon.records, decision.approved);
        let login = Login { session, user, account, ..Login::default() };
        let event =
            Event::now(What::Approval(ApprovalDecision { request: id, exec, run_as, ..decision }));
        if is_approved {
            let logged = records.log_before_permitting(&login, self.reporter, &event, None);
            return logged.map_err(|why| error!("{why}"));
        }
        records.log(&login, Some(self.reporter), &event, None);
        Ok(())
    }

    fn log_failure(&self, message: String) {
        let Self { call, reporter, .. } = *self;
        let user = match (&self.caller, &call.approver) {
            (Ok(caller), _) => caller.name.clone(),
            (_, Some(login)) => login.name.clone(),
            (_, None) => host::accounts::name_of(call.caller_uid),
        };
        let login = Login { session: call.session.clone(), user, ..Login::default() };
        let (action, target, result) = ("approve".into(), call.id.clone(), "failed".into());
        let what =
            What::Operation(Operation { action, target, result, message, ..Operation::default() });
        self.daemon.records.log(&login, Some(reporter), &Event::now(what), None);
    }
}
