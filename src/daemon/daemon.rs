//! Judging an event and recording it, for either service.

use super::{journal::Journal, names::Names, remote::Remote, stats::Stats};
use crate::{
    base::{error::Result, file, sync::lock},
    config::authd::AuthdConfig,
    policy::{Action, Policy, Watched, command},
    record::Reporter,
    rpc::{
        Source,
        proto::{Decision, Event, Exec, Login, StatusReply, Verdict, event::What},
    },
};
use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::time::Instant;

/// For a caller that names no deadline. It is inside the wrapper's default timeout.
pub const DEFAULT_PATIENCE: Duration = Duration::from_millis(4500);

pub struct Daemon {
    pub remote: Remote,
    /// Absent unless `local` is among the methods, or some users are local.
    rules: Mutex<Option<Arc<Policy>>>,
    rules_fault: Mutex<String>,
    pub names: Names,
    pub journal: Journal,
    pub stats: Stats,
}

pub fn load_rules(config: &AuthdConfig, path: PathBuf) -> Result<Option<Watched<Policy>>> {
    if !config.needs_rules() {
        return Ok(None);
    }
    let rules =
        Watched::load(path, |path| file::load(path, |text| Ok(text.into())), command::parse)?;
    rules.warnings().for_each(|warning| tracing::warn!("{warning}"));
    Ok(Some(rules))
}

impl Daemon {
    pub fn new(
        config: AuthdConfig,
        state_dir: &Path,
        rules: Option<&Watched<Policy>>,
    ) -> Result<Self> {
        Ok(Self {
            remote: Remote::new(&config)?,
            rules: Mutex::new(rules.map(|rules| rules.current.clone())),
            rules_fault: Mutex::default(),
            names: Names::default(),
            journal: Journal::open(config, state_dir)?,
            stats: Stats::new(),
        })
    }

    pub fn adopt(&self, rules: &Watched<Policy>) {
        let _previous = lock(&self.rules).replace(rules.current.clone());
        *lock(&self.rules_fault) =
            rules.fault.as_ref().map(ToString::to_string).unwrap_or_default();
    }

    pub async fn judge(&self, login: &Login, event: &Event, deadline: Instant) -> Verdict {
        let began = Instant::now();
        let mut verdict = match event.as_command() {
            Some(exec) => self.try_methods(login, &exec, deadline).await,
            None => Verdict::new(Decision::Error, Source::Local, "the request names no command"),
        };
        if !event.is_start() {
            verdict.privilege_level = None;
        }
        self.stats.time_decision(began.elapsed());
        verdict
    }

    async fn try_methods(&self, login: &Login, exec: &Exec, deadline: Instant) -> Verdict {
        if let Some(verdict) = self.remote.decide(&self.names, login, exec, deadline).await {
            return verdict;
        }
        let Some(rules) = lock(&self.rules).clone() else {
            return Verdict::unavailable("no method is configured");
        };
        let groups = if rules.names_groups { self.names.groups_of(login).await } else { None };
        let run_as = self.run_as(exec).await;
        let subject =
            command::Subject { login, groups: groups.as_deref(), exec, run_as: run_as.as_deref() };
        let ruling = subject.decide(&rules);
        let decision =
            if ruling.action == Action::Allow { Decision::Allow } else { Decision::Deny };
        // A login that no rule is about is let in, whatever the default.
        let rule =
            if ruling.rule.is_none() && exec.command.is_empty() { "" } else { ruling.rule_name() };
        Verdict { rule: rule.into(), ..Verdict::new(decision, Source::Local, ruling.message()) }
    }

    async fn run_as(&self, exec: &Exec) -> Option<Arc<str>> {
        self.names.name_of(exec.run_as?).await
    }

    /// Appends a record. It is not on its way to the disk until the journal is flushed.
    pub async fn record(&self, login: &Login, reporter: Option<&Reporter>, event: &Event) {
        let run_as = match &event.what {
            Some(What::Exec(exec)) => self.run_as(exec).await,
            _ => None,
        };
        event.verdict.iter().for_each(|verdict| self.stats.count(verdict));
        self.journal.log(login, reporter, event, run_as.as_deref());
        self.journal.account(login, event);
    }

    pub fn log_only(&self, login: &Login, reporter: &Reporter, event: &Event) {
        event.verdict.iter().for_each(|verdict| self.stats.count(verdict));
        self.journal.log(login, Some(reporter), event, None);
        self.journal.flush();
    }

    /// Records in order, and first judges those that come without a verdict.
    pub async fn record_all(&self, login: &Login, reporter: Option<&Reporter>, events: Vec<Event>) {
        for mut event in events {
            if event.awaits_verdict() {
                event.verdict =
                    Some(self.judge(login, &event, Instant::now() + DEFAULT_PATIENCE).await);
            }
            self.record(login, reporter, &event).await;
        }
        self.journal.flush();
    }

    pub fn status(&self) -> StatusReply {
        let (spool_records, spool_bytes, records_lost) = self.journal.figures();
        StatusReply {
            servers: self.remote.servers().list.iter().map(|server| server.health()).collect(),
            servers_error: lock(&self.remote.fault).clone(),
            records_set_aside: self.journal.records_set_aside(),
            spool_records,
            spool_bytes,
            records_lost,
            rules: lock(&self.rules).as_ref().map_or(0, |policy| policy.rules.len() as u64),
            rules_error: lock(&self.rules_fault).clone(),
            ..self.stats.report()
        }
    }
}
