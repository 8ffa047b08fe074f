//! What wrapper and daemon both need to know about events and verdicts.

use super::proto::{AgentUse, Decision, Event, Exec, Login, Verdict, event::What};
use nix::time::{ClockId, clock_gettime};
use prost::Message;
use std::{
    borrow::Cow,
    time::{Duration, SystemTime},
};

/// An exec that takes more memory than this is large, and counts against its user's budget. A
/// smaller one costs its caller more time than it costs the daemon.
pub const LARGE_EXEC_BYTES: usize = 2 << 10;
/// What an argument takes in memory besides its bytes.
pub const WORD_OVERHEAD: usize = 48;

/// The name of the command as which a use of the agent is authorized.
pub const SIGN: &str = "ssh-agent-sign";

/// The name under which a verdict is reported if no rule matches.
pub const DEFAULT_RULE: &str = "default_action";

keywords! {
    /// Who decided.
    Source {
        Local = "local",
        Tacacs = "tacacs",
        Allowlist = "allowlist",
        FailPolicy = "fail_policy",
        Rescue = "rescue",
        DenyList = "deny_list",
        TrustedDirs = "trusted_dirs",
        Profile = "profile",
        Verify = "verify",
        Wrapper = "wrapper",
        AgentPolicy = "agent_policy",
        Confirmation = "confirmation",
        Client = "client",
        Kernel = "kernel",
        Pam = "pam",
        Gate = "gate",
        AuditLog = "audit_log",
        People = "people",
    }
}

/// The prefix of a session id that `uid` reports. Ids are public, and a user must not be able to
/// add records to another user's session.
pub fn id_prefix(uid: u32) -> String {
    if uid == 0 { String::new() } else { format!("u{uid}-") }
}

pub fn now_micros() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as i64)
}

pub fn monotonic_micros() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC)
        .map_or(0, |time| Duration::from(time).as_micros() as u64)
}

impl Login {
    /// The name of the account whose uid the login has.
    pub fn account_name(&self) -> &str {
        if self.account.is_empty() { &self.user } else { &self.account }
    }
}

impl Verdict {
    pub fn new(decision: Decision, source: Source, message: impl ToString) -> Self {
        let (source, message) = (source.word().into(), message.to_string());
        Self { decision: decision.into(), source, message, ..Self::default() }
    }

    pub fn allow(source: Source) -> Self {
        Self::new(Decision::Allow, source, "")
    }

    pub fn deny(source: Source, message: impl ToString) -> Self {
        Self::new(Decision::Deny, source, message)
    }

    pub fn unavailable(why: impl ToString) -> Self {
        Self::new(Decision::Unavailable, Source::FailPolicy, why)
    }

    pub fn allows(&self) -> bool {
        self.decision() == Decision::Allow
    }

    pub fn is_from(&self, source: Source) -> bool {
        self.source == source.word()
    }

    /// The verdict and its reason, in words for the user.
    pub fn reason(&self) -> String {
        let headline = match self.decision() {
            Decision::Allow => "permitted",
            Decision::Deny
                if [Source::Wrapper, Source::Verify, Source::AuditLog, Source::People]
                    .into_iter()
                    .any(|one| self.is_from(one)) =>
            {
                "refused"
            }
            Decision::Deny => "denied by policy",
            Decision::Error => "server error",
            Decision::Unavailable | Decision::Unspecified => "authorization service unavailable",
        };
        let rule = if self.rule.is_empty() { String::new() } else { format!(" ({})", self.rule) };
        let colon = if self.message.trim().is_empty() { "" } else { ": " };
        base::text::sanitized(format!("{headline}{rule}{colon}{}", self.message.trim()))
    }
}

impl Event {
    /// An event that belongs to no login's sequence.
    pub fn now(what: What) -> Self {
        Self { time_micros: now_micros(), what: Some(what), ..Self::default() }
    }

    /// The event as rules and servers see it. A login's start has an empty command.
    pub fn as_command(&self) -> Option<Cow<'_, Exec>> {
        match self.what.as_ref()? {
            What::Start(_) => Some(Cow::Owned(Exec::default())),
            What::Exec(exec) if !exec.command.is_empty() => Some(Cow::Borrowed(exec)),
            What::Agent(usage) => Some(Cow::Owned(usage.as_command())),
            _ => None,
        }
    }

    pub fn is_start(&self) -> bool {
        matches!(self.what, Some(What::Start(_)))
    }

    /// Whether this is something that was denied, and did not run.
    pub fn was_prevented(&self) -> bool {
        self.outcome == 0 && self.verdict.as_ref().is_some_and(|verdict| !verdict.allows())
    }

    /// Roughly how much memory the event takes.
    pub fn weight(&self) -> usize {
        let words = match &self.what {
            Some(What::Exec(exec) | What::Gate(exec)) => {
                let of_aliases: usize = exec.aliases.iter().map(|alias| alias.args.len()).sum();
                exec.args.len() + exec.env.len() + of_aliases
            }
            Some(What::Exit(exit)) => exit.args.len(),
            _ => 0,
        };
        size_of::<Self>() + self.encoded_len() + words * WORD_OVERHEAD
    }

    pub fn is_large(&self) -> bool {
        self.weight() > size_of::<Self>() + LARGE_EXEC_BYTES
    }

    pub fn awaits_verdict(&self) -> bool {
        self.verdict.is_none()
            && matches!(self.what, Some(What::Start(_) | What::Exec(_) | What::Agent(_)))
    }

    /// Whether the event gets a TACACS+ accounting record.
    pub fn is_accountable(&self) -> bool {
        let ran = |verdict: &Verdict| verdict.allows() || self.outcome != 0;
        let needed_no_verdict =
            |verdict: &Verdict| verdict.is_from(Source::Allowlist) || verdict.is_from(Source::Pam);
        let governed = match &self.what {
            Some(What::Agent(usage)) => usage.action == "authorize",
            // The kernel layer's records are part of no login that a server knows.
            Some(What::Exec(_))
                if self.verdict.as_ref().is_some_and(|one| one.is_from(Source::Kernel)) =>
            {
                false
            }
            // A daemon that has only `tacacsrs.agent.v1` gets records without a verdict.
            Some(What::Exec(exec)) if self.verdict.is_none() => !exec.allowlisted,
            _ => true,
        };
        governed
            && self
                .verdict
                .as_ref()
                .is_none_or(|verdict| ran(verdict) && !needed_no_verdict(verdict))
    }
}

impl AgentUse {
    fn as_command(&self) -> Exec {
        let program = self.caller.as_ref().and_then(|caller| caller.process.as_ref());
        let program = program.map_or(&[][..], |process| &process.executable);
        let or_dash = |word: &[u8]| if word.is_empty() { b"-".to_vec() } else { word.to_vec() };
        Exec {
            command: crate::SIGN.into(),
            args: [self.key.as_bytes(), self.destination.as_bytes(), self.kind.as_bytes(), program]
                .map(or_dash)
                .into(),
            cwd: self.caller.as_ref().map(|caller| caller.cwd.clone()).unwrap_or_default(),
            run_as: Some(self.uid),
            ..Exec::default()
        }
    }
}

impl Exec {
    /// Each command line that a server has to permit.
    pub fn for_servers(&self) -> impl Iterator<Item = (&[u8], &[Vec<u8>])> {
        let aliases = self.aliases.iter().filter(|alias| alias.ask_server);
        [(&self.command[..], &self.args[..])]
            .into_iter()
            .chain(aliases.map(|alias| (&alias.command[..], &alias.args[..])))
    }
}
