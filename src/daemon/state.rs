//! The daemon's shared state, through which both gRPC services authorize and record events.

use super::{
    authorize::{
        compat, grant_cache::GrantCache, local_rules::LocalMethod, tacacs_servers::TacacsMethod,
    },
    exit_statuses::ProcessConnector,
    name_cache::NameCache,
    records::{budgets::LARGE_REFUSAL, sink::RecordSink},
    stats::Stats,
};
use crate::{
    base::{error::Result, sync::lock},
    command::{grant::Grant, inheritance::Inheritance},
    config::authd::AuthdConfig,
    host::system::host_name,
    policy::{command::HostAndTime, listing},
    record::Reporter,
    rpc::{
        Revision, Source, now_micros,
        proto::{Decision, Event, Exec, Login, Outcome, StatusReply, Verdict, event::What},
    },
};
use std::{borrow::Cow, path::Path, sync::Arc, time::Duration};
use tokio::time::Instant;

/// The timeout for a request without a deadline. It is shorter than the wrapper's default timeout.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_millis(4500);

pub struct Daemon {
    pub tacacs: TacacsMethod,
    pub local: LocalMethod,
    grants: GrantCache,
    pub connector: Option<ProcessConnector>,
    pub names: NameCache,
    pub records: RecordSink,
    pub stats: Stats,
}

impl Daemon {
    pub fn new(
        config: AuthdConfig,
        state_dir: &Path,
        connector: Option<ProcessConnector>,
    ) -> Result<Self> {
        let tacacs = TacacsMethod::new(&config)?;
        // This locks the state directory, so it comes before any other use of that.
        let records = RecordSink::open(config, state_dir)?;
        Ok(Self {
            tacacs,
            local: LocalMethod::new(state_dir),
            grants: GrantCache::default(),
            connector,
            names: NameCache::default(),
            records,
            stats: Stats::new(),
        })
    }

    pub async fn judge(&self, login: &Login, event: &Event, deadline: Instant) -> Verdict {
        let began = Instant::now();
        // An exec that was only recorded is judged as of the time at which it ran.
        let has_run = event.outcome() == Outcome::WouldDeny;
        let time = if has_run { event.time_micros } else { now_micros() } / 1_000_000;
        let mut verdict = match event.as_command() {
            Some(exec) => self.try_methods(login, &exec, time, deadline).await,
            None => Verdict::new(Decision::Error, Source::Local, "the request names no command"),
        };
        if !event.is_start() {
            verdict.privilege_level = None;
        }
        self.stats.time_decision(began.elapsed());
        verdict
    }

    async fn try_methods(
        &self,
        login: &Login,
        exec: &Exec,
        time: i64,
        deadline: Instant,
    ) -> Verdict {
        let exec = &*match login.supervisor_revision() {
            Revision::Basic if !exec.command.is_empty() => {
                let uid =
                    if exec.run_as.is_some() { self.names.uid_of(&login.user).await } else { None };
                Cow::Owned(compat::complete(exec, uid))
            }
            Revision::SomeVariables if exec.sudo.is_some() => Cow::Owned(compat::reread_sudo(exec)),
            Revision::Basic | Revision::SomeVariables | Revision::Current => Cow::Borrowed(exec),
        };
        let parent = &Inheritance::with_grant(match &exec.grant {
            Some(message) => message.into(),
            None => self.grants.of(&login.session, exec.parent_seq),
        });
        if let Some(verdict) = self.tacacs.decide(&self.names, login, exec, parent, deadline).await
        {
            return verdict;
        }
        let verdict = self.local.judge(&self.names, login, exec, parent, time).await;
        let verdict = verdict.unwrap_or_else(|| Verdict::unavailable("no method is configured"));
        verdict.given_support(exec.confine_support())
    }

    /// Lists what `login` may run, in human-readable lines.
    pub async fn permissions(&self, login: &Login) -> Vec<String> {
        let mut lines = Vec::new();
        if self.tacacs.setup().sends_to_servers(login, &self.names).await {
            lines.push("A TACACS+ server decides while one can be reached, and does not list what it permits.".into());
        }
        if let Some(rules) = self.local.rules() {
            lines.extend(listing::lines(
                &rules,
                login,
                self.local
                    .grants
                    .added_to(self.names.groups_of(login).await, login, now_micros() / 1_000_000)
                    .as_deref(),
                HostAndTime { host: host_name().as_deref(), time: Some(now_micros() / 1_000_000) },
            ));
        }
        lines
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
            Some(What::Exec(Exec { run_as: Some(uid), .. })) => self.names.name_of(*uid).await,
            _ => None,
        }
    }

    /// Denies a question without judging it if its user is over a budget, or if it could not be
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
                let grant = verdict.grant.take().map(|message| Grant::from(&message));
                self.grants.keep(&login.session, event.seq, grant.unwrap_or_default());
                event.verdict = Some(verdict);
            }
            self.record(login, reporter, &event).await;
        }
        self.records.flush();
    }

    pub fn status(&self) -> StatusReply {
        let mut status = StatusReply {
            servers: self.tacacs.servers().list.iter().map(|server| server.health()).collect(),
            servers_error: lock(&self.tacacs.fault).clone(),
            rules: self.local.rules().map_or(0, |rules| rules.policy.rules.len() as u64),
            rules_error: self.local.fault(),
            ..self.stats.report()
        };
        self.records.report(&mut status);
        status
    }
}
