//! The `sessionwrapper.v1` service, which has one stream for each login.

use super::{
    approval_calls, grant_calls, inquiries, prune_call,
    requester::{Requester, VerifiedLogin},
};
use crate::state::{DEFAULT_TIMEOUT, Daemon};
use nix::time::{ClockId, clock_gettime};
use rpc::{
    Source,
    approvals::MAX_WAIT,
    monotonic_micros,
    proto::{
        ApprovalsCall, ApprovalsReply, Decision, Event, GroupGrantsCall, GroupGrantsReply, Inquiry,
        InquiryReply, Login, PermissionsReply, PruneCall, PruneReply, RecordingKept, RecordingPart,
        Reply, Request, StatusReply, StatusRequest, Verdict, authority_server::Authority,
        event::What,
    },
};
use std::{
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};
use tokio::{sync::mpsc, time::Instant};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Response, Status, Streaming};

/// This is more than a supervisor has threads.
const MAX_UNANSWERED: usize = 1024;

type Replies = mpsc::Sender<Result<Reply, Status>>;

pub struct Service(pub Arc<Daemon>);

impl Service {
    /// The login about which a user asks.
    async fn own_login(&self, requester: &Requester, claimed: Login) -> Result<Login, Status> {
        requester.throttle(&claimed, 1000).await;
        let login = requester.verify(&self.0, claimed).await?.login;
        // Only the login's supervisor knows the person's key.
        let attached = self.0.logins.get(&login.session).filter(|one| one.person == login.person);
        Ok(attached.as_deref().cloned().unwrap_or(login))
    }
}

#[tonic::async_trait]
impl Authority for Service {
    type AttachStream = ReceiverStream<Result<Reply, Status>>;

    async fn attach(
        &self,
        call: tonic::Request<Streaming<Request>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let (daemon, requester) = (self.0.clone(), Requester::of(&call)?);
        let (replies, outgoing) = mpsc::channel(MAX_UNANSWERED);
        tokio::spawn(async move {
            if let Err(status) = serve_stream(daemon, &requester, call.into_inner(), &replies).await
            {
                let _ = replies.send(Err(status)).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(outgoing)))
    }

    async fn permissions(
        &self,
        call: tonic::Request<Login>,
    ) -> Result<Response<PermissionsReply>, Status> {
        let login = self.own_login(&*Requester::of(&call)?, call.get_ref().clone()).await?;
        Ok(Response::new(PermissionsReply { lines: inquiries::permissions(&self.0, &login).await }))
    }

    async fn inquire(
        &self,
        call: tonic::Request<Inquiry>,
    ) -> Result<Response<InquiryReply>, Status> {
        let (requester, inquiry) = (Requester::of(&call)?, call.into_inner());
        let login = self.own_login(&requester, inquiry.login.unwrap_or_default()).await?;
        let answer = inquiries::answer(&self.0, login, &inquiry.topic, &inquiry.exec).await;
        let answer = answer.map_err(|error| Status::invalid_argument(error.to_string()))?;
        Ok(Response::new(InquiryReply { answer }))
    }

    async fn keep_recording(
        &self,
        call: tonic::Request<RecordingPart>,
    ) -> Result<Response<RecordingKept>, Status> {
        if !Requester::of(&call)?.is_operator() {
            return Err(Status::permission_denied(
                "only a privileged wrapper may store recordings",
            ));
        }
        let (daemon, part) = (self.0.clone(), call.into_inner());
        let keep = move || daemon.records.recordings.keep(&part, &daemon.records.budgets);
        tokio::task::spawn_blocking(keep)
            .await
            .map_err(|_| Status::unavailable("the daemon is stopping"))??;
        Ok(Response::new(RecordingKept {}))
    }

    async fn approvals(
        &self,
        call: tonic::Request<ApprovalsCall>,
    ) -> Result<Response<ApprovalsReply>, Status> {
        let (daemon, reporter) = (self.0.clone(), Requester::of(&call)?.proven_operator()?);
        let patience = Duration::from_secs(call.get_ref().show_after_seconds().into());
        let (deadline, asked) =
            (Instant::now() + patience.min(MAX_WAIT), Arc::new((daemon, reporter, call)));
        loop {
            let (changed, asked) = (self.0.local.approvals.changed.notified(), asked.clone());
            let reply =
                blocking(move || approval_calls::answer(&asked.0, &asked.1, asked.2.get_ref()))
                    .await?;
            let ApprovalsReply { requests, answer, .. } = reply.get_ref();
            if requests.is_empty() || answer.is_some() || Instant::now() >= deadline {
                return Ok(reply);
            }
            let _ = tokio::time::timeout_at(deadline, changed).await;
        }
    }

    async fn group_grants(
        &self,
        call: tonic::Request<GroupGrantsCall>,
    ) -> Result<Response<GroupGrantsReply>, Status> {
        let (daemon, reporter) = (self.0.clone(), Requester::of(&call)?.proven_operator()?);
        blocking(move || grant_calls::answer(&daemon, &reporter, call.get_ref())).await
    }

    async fn prune(&self, call: tonic::Request<PruneCall>) -> Result<Response<PruneReply>, Status> {
        let (daemon, reporter) = (self.0.clone(), Requester::of(&call)?.proven_operator()?);
        blocking(move || prune_call::answer(&daemon, &reporter, call.get_ref())).await
    }

    async fn status(
        &self,
        call: tonic::Request<StatusRequest>,
    ) -> Result<Response<StatusReply>, Status> {
        if !Requester::of(&call)?.is_operator() {
            return Err(Status::permission_denied("only root may ask for the status"));
        }
        Ok(Response::new(self.0.status()))
    }
}

/// Does work that waits for the disk or the name service, away from the thread that gives verdicts.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<Response<T>, Status> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map(Response::new).map_err(|_| Status::unavailable("the daemon is stopping"))
}

async fn serve_stream(
    daemon: Arc<Daemon>,
    requester: &Requester,
    mut requests: Streaming<Request>,
    replies: &Replies,
) -> Result<(), Status> {
    let Some(mut request) = requests.message().await? else { return Ok(()) };
    let login = request
        .login
        .take()
        .ok_or_else(|| Status::invalid_argument("the first request has no login"))?;
    let mut verified = Arc::new(requester.verify(&daemon, login).await?);
    daemon.names.forget(&verified.login);
    let (_counted, mut listed) = (daemon.stats.logins.clone(), None);
    while let Ok(slot) = replies.clone().reserve_owned().await {
        // An account can become a shared one while its logins are open.
        if let Some(named) = verified.named(&daemon) {
            verified = named.into();
        }
        listed = listed.or_else(|| daemon.logins.add(&verified.login));
        check_bounds(&request)?;
        requester.throttle(&request, request.records.len()).await;
        let id = request.id;
        if !request.records.iter().any(Event::awaits_verdict) {
            // They are recorded here and not in a task, so that the next request cannot overtake
            // them.
            let records = std::mem::take(&mut request.records);
            let bytes = large_exec_bytes(&records);
            let work = daemon.record_all(&verified.login, Some(&verified.reporter), records);
            charged(&daemon, &verified.login, bytes, pin!(work)).await;
        }
        if request.question.as_ref().is_some_and(Event::is_start) {
            // Later requests depend on the privilege level that this one grants, so they wait.
            let verdict = answer(&daemon, &verified, request).await;
            if let Some(level) = verdict.as_ref().and_then(|verdict| verdict.privilege_level) {
                verified = verified.at_level(level).into();
            }
            slot.send(Ok(reply(&daemon, &verified.login, id, verdict)));
        } else {
            let (daemon, verified) = (daemon.clone(), verified.clone());
            tokio::spawn(async move {
                let verdict = answer(&daemon, &verified, request).await;
                slot.send(Ok(reply(&daemon, &verified.login, id, verdict)));
            });
        }
        let Some(next) = requests.message().await? else { break };
        request = next;
    }
    Ok(())
}

fn reply(daemon: &Daemon, login: &Login, id: u64, verdict: Option<Verdict>) -> Reply {
    Reply { id, verdict, throttle: daemon.records.throttle(login), person: login.person.clone() }
}

fn large_exec_bytes<'a>(events: impl IntoIterator<Item = &'a Event>) -> usize {
    events.into_iter().filter(|event| event.is_large()).map(Event::weight).sum()
}

/// Does work on large execs of this many `bytes`, and charges the login's user for the processor
/// time. Only the work's own polls count, since other logins are served in between.
async fn charged<T>(
    daemon: &Daemon,
    login: &Login,
    bytes: usize,
    mut work: Pin<&mut impl Future<Output = T>>,
) -> T {
    if bytes == 0 {
        return work.await;
    }
    let now =
        || clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map(Duration::from).unwrap_or_default();
    let mut took = Duration::ZERO;
    let result = std::future::poll_fn(|task| {
        let (began, progress) = (now(), work.as_mut().poll(task));
        took += now().saturating_sub(began);
        progress
    });
    let result = result.await;
    daemon.records.budgets.charge_large(&login.user, bytes, took);
    result
}

async fn answer(daemon: &Daemon, verified: &VerifiedLogin, request: Request) -> Option<Verdict> {
    let bytes = large_exec_bytes(request.records.iter().chain(&request.question));
    charged(daemon, &verified.login, bytes, pin!(record_and_judge(daemon, verified, request))).await
}

/// Deciding costs more than reading, so a limit on the size of a message is not enough.
fn check_bounds(request: &Request) -> Result<(), Status> {
    let is_excessive = |event: &Event| {
        event.as_command().is_some_and(|exec| exec.aliases.len() > 64 || exec.cwd.len() > 8192)
    };
    if request.records.len() > 1024
        || request.records.iter().chain(&request.question).any(is_excessive)
    {
        return Err(Status::invalid_argument(
            "the limits are 1,024 records, 64 aliases and 8 KiB for a directory",
        ));
    }
    Ok(())
}

async fn record_and_judge(
    daemon: &Daemon,
    verified: &VerifiedLogin,
    request: Request,
) -> Option<Verdict> {
    let VerifiedLogin { login, reporter } = verified;
    let left = Duration::from_micros(request.deadline_micros.saturating_sub(monotonic_micros()));
    // The answer has to be back, or the next method tried, before the caller gives up.
    let timeout = match request.deadline_micros {
        0 => DEFAULT_TIMEOUT,
        _ => left.min(Duration::from_secs(3600)) * 9 / 10,
    };
    let deadline = Instant::now() + timeout;
    daemon.record_all(login, Some(reporter), request.records).await;
    let event = &mut request.question?;
    if let Some(What::Exit(exit)) = &mut event.what {
        let exit_status = daemon.exit_status(exit).await;
        return Some(Verdict { exit_status, ..Verdict::allow(Source::Wrapper) });
    }
    if timeout.is_zero() {
        // The caller has applied its fail policy by now, and records what came of that.
        return Some(Verdict::unavailable("the request came too late"));
    }
    let verdict = match daemon.refusal(login, event) {
        Some(refusal) => refusal,
        None => daemon.judge(login, event, deadline).await,
    };
    if request.caller_records
        || verdict.wants_approval_facts
        || verdict.decision() == Decision::Unavailable
    {
        return Some(verdict);
    }
    let granted = verdict.privilege_level.map(|level| verified.at_level(level).login);
    let login = granted.as_ref().unwrap_or(login);
    event.verdict = Some(verdict);
    daemon.record_answer(login, reporter, event).await;
    daemon.records.account(login, event);
    event.verdict.take()
}
