//! The daemon's shared state, through which both gRPC services authorize and record events.

use super::{
    attached_logins::AttachedLogins,
    authorize::{
        delegation_cache::DelegationCache,
        local_rules::{LocalMethod, LoginFacts},
        people_file::PeopleInForce,
        tacacs_servers::TacacsMethod,
    },
    exit_statuses::ProcessConnector,
    name_cache::NameCache,
    records::{budgets::LARGE_REFUSAL, sink::RecordSink},
    stats::Stats,
};
use base::{error::Result, sync::lock};
use command::{delegation::Delegation, inheritance::Inheritance};
use daemon_config::authd::AuthdConfig;
use host::gate;
use record::Reporter;
use rpc::{
    REVISION, Source, now_micros,
    proto::{Decision, Event, Exec, Exit, Login, Outcome, StatusReply, Verdict, event::What},
};
use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::time::Instant;

/// The timeout for a request without a deadline. It is shorter than the wrapper's default timeout.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_millis(4500);

pub struct Daemon {
    pub tacacs: TacacsMethod,
    pub local: LocalMethod,
    delegations: DelegationCache,
    pub connector: Option<ProcessConnector>,
    pub names: NameCache,
    pub people: PeopleInForce,
    pub logins: AttachedLogins,
    pub records: Arc<RecordSink>,
    pub stats: Stats,
    open_gate_services: Mutex<Vec<&'static str>>,
}

impl Daemon {
    pub fn new(
        config: AuthdConfig,
        state_dir: &Path,
        connector: Option<ProcessConnector>,
    ) -> Result<Self> {
        let tacacs = TacacsMethod::new(&config)?;
        // This locks the state directory, so it comes before any other use of that.
        let records = Arc::new(RecordSink::open(config, state_dir)?);
        Ok(Self {
            tacacs,
            local: LocalMethod::new(state_dir, records.clone()),
            delegations: DelegationCache::default(),
            connector,
            names: NameCache::default(),
            people: PeopleInForce::default(),
            logins: AttachedLogins::default(),
            records,
            stats: Stats::new(),
            open_gate_services: Mutex::default(),
        })
    }

    pub async fn judge(&self, login: &Login, event: &Event, deadline: Instant) -> Verdict {
        let began = Instant::now();
        // An exec that was only recorded is judged as of the time at which it ran.
        let has_run = event.outcome() == Outcome::WouldDeny;
        let time = if has_run { event.time_micros } else { now_micros() } / 1_000_000;
        let mut verdict = match event.as_command() {
            _ if login.revision < REVISION => {
                Verdict::deny(Source::Wrapper, "this login began before an upgrade; log in again")
            }
            Some(exec) => self.try_methods(login, &exec, time, deadline).await,
            None => Verdict::new(Decision::Error, Source::Local, "the request names no command"),
        };
        if !event.is_start() {
            verdict.privilege_level = None;
        }
        self.stats.time_decision(began.elapsed());
        verdict
    }

    /// Fails if the login needs a person and has none. A rescue user then goes on as the account.
    pub async fn facts<'a>(
        &self,
        login: &'a Login,
        is_start: bool,
        time: i64,
    ) -> Result<LoginFacts<'a>> {
        let people = self.people.get();
        let groups = match people.groups_of_login(login) {
            Err(why) if login.is_rescue_user && login.person.is_empty() => {
                if is_start {
                    self.records.log_rescue(login, &why.to_string());
                }
                Vec::new()
            }
            groups => groups?,
        };
        Ok(self.local.facts(&self.names, login, (people, groups), time).await)
    }

    async fn try_methods(
        &self,
        login: &Login,
        exec: &Exec,
        time: i64,
        deadline: Instant,
    ) -> Verdict {
        let parent = &Inheritance::with_delegation(match &exec.delegation {
            Some(message) => message.into(),
            None => self.delegations.of(&login.session, exec.parent_seq),
        });
        let facts = match self.facts(login, exec.command.is_empty(), time).await {
            Ok(facts) => facts,
            Err(why) => return Verdict::deny(Source::People, why),
        };
        let written = facts.if_written(&self.names, exec).await;
        let exec = written.as_ref().unwrap_or(exec);
        let verdict = match self.tacacs.decide(&self.names, &facts, exec, parent, deadline).await {
            None => self.local.judge(&self.names, &facts, exec, parent).await,
            by_a_server => by_a_server,
        };
        let verdict = verdict.unwrap_or_else(|| Verdict::unavailable("no method is configured"));
        let may_confine = exec.command.is_empty()
            && facts
                .rules
                .as_ref()
                .is_some_and(|rules| facts.request(exec, None).may_be_confined(rules));
        Verdict { may_confine, ..verdict }.given_support(exec.confine_support())
    }

    /// The status of a command that has just ended, where only the kernel's exit events have it.
    pub async fn exit_status(&self, exit: &mut Exit) -> Option<u32> {
        // The event comes a moment after the supervisor has seen the exit.
        for _ in 0..10 {
            self.connector.as_ref().filter(|_| exit.pid != 0)?.complete(exit);
            if exit.exit_status.is_some() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        exit.exit_status
    }

    /// Appends a record. It stays in memory until the record sink is flushed.
    async fn record(&self, login: &Login, reporter: Option<&Reporter>, event: &Event) {
        let run_as = self.run_as_name(event).await;
        event.verdict.iter().for_each(|verdict| self.stats.count(verdict));
        self.records.log(login, reporter, event, run_as.as_deref());
        self.records.account(login, event);
    }

    async fn run_as_name(&self, event: &Event) -> Option<Arc<str>> {
        match &event.what {
            Some(What::Exec(exec)) => self.names.run_as_of(exec).await,
            Some(What::ConfinedFailure(failure)) => {
                self.names.run_as_of(failure.exec.as_ref()?).await
            }
            _ => None,
        }
    }

    /// Denies a question without judging it if its user is over their share, or if it could not be
    /// recorded.
    pub fn refusal(&self, login: &Login, event: &Event) -> Option<Verdict> {
        let throttle = self.records.throttle(login)?;
        let is_too_large = event.is_large() && self.records.budgets.refuses_large(&login.user);
        let why = if is_too_large { LARGE_REFUSAL } else { &throttle.refusal };
        (!why.is_empty()).then(|| Verdict::deny(Source::AuditLog, why))
    }

    /// Writes the record of a question that has just got its verdict. That becomes a denial if the
    /// record has to be written and cannot be.
    pub async fn record_answer(&self, login: &Login, reporter: &Reporter, event: &mut Event) {
        let run_as = self.run_as_name(event).await;
        if !event.was_prevented()
            && let Err(why) =
                self.records.log_before_permitting(login, reporter, event, run_as.as_deref())
        {
            event.verdict = Some(Verdict::deny(Source::AuditLog, why));
        }
        if event.was_prevented() {
            self.records.log(login, Some(reporter), event, run_as.as_deref());
        }
        event.verdict.iter().for_each(|verdict| self.stats.count(verdict));
        self.records.flush();
    }

    /// Records the events in order, and first authorizes each one that lacks a verdict.
    pub async fn record_all(&self, login: &Login, reporter: Option<&Reporter>, events: Vec<Event>) {
        for mut event in events {
            if let (Some(What::Exit(exit)), Some(connector)) = (&mut event.what, &self.connector)
                && exit.pid != 0
            {
                connector.complete(exit);
            }
            if event.awaits_verdict() {
                let mut verdict = self.judge(login, &event, Instant::now() + DEFAULT_TIMEOUT).await;
                let delegation =
                    verdict.delegation.take().map(|message| Delegation::from(&message));
                self.delegations.keep(&login.session, event.seq, delegation.unwrap_or_default());
                event.verdict = Some(verdict);
            }
            self.record(login, reporter, &event).await;
        }
        self.records.flush();
    }

    /// Reports the PAM services that have come to bypass the gate, as a newly installed sudo can.
    pub fn watch_the_gate(&self) {
        let open = gate::open_services();
        if std::mem::replace(&mut *lock(&self.open_gate_services), open.clone()) != open
            && !open.is_empty()
        {
            tracing::error!("{}; run `sessionctl gate on`", gate::describe_open_services(&open));
        }
    }

    pub fn status(&self) -> StatusReply {
        let mut status = StatusReply {
            servers: self.tacacs.servers().list.iter().map(|server| server.health()).collect(),
            servers_error: lock(&self.tacacs.fault).clone(),
            rules: self.local.rules().map_or(0, |rules| rules.policy.rules.len() as u64),
            rules_error: self.local.fault(),
            people: self.people.get().groups.len() as u64,
            people_error: lock(&self.people.fault).clone(),
            open_gate_services: lock(&self.open_gate_services)
                .iter()
                .map(ToString::to_string)
                .collect(),
            ..self.stats.report()
        };
        self.records.report(&mut status);
        status
    }
}
