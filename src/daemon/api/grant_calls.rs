//! Gives, revokes and lists temporary group memberships, and records each change.

use crate::state::Daemon;
use base::error::Result;
use host::accounts;
use policy::{CommandField, CommandRule, Matcher};
use record::Reporter;
use rpc::{
    now_micros,
    proto::{
        Event, GroupGrant, GroupGrantsCall, GroupGrantsReply, Login, Operation, event::What,
        group_grants_call::Change,
    },
    reason,
};

const MAX_DAYS: u32 = 90;
const MAX_GRANTS: usize = 1000;

struct GrantCall<'a> {
    daemon: &'a Daemon,
    reporter: &'a Reporter,
    call: &'a GroupGrantsCall,
    now: i64,
}

/// This may wait for the disk and the name service.
pub fn answer(daemon: &Daemon, reporter: &Reporter, call: &GroupGrantsCall) -> GroupGrantsReply {
    let this = GrantCall { daemon, reporter, call, now: now_micros() / 1_000_000 };
    let (action, outcome) = match call.change {
        None => ("grants", Ok(daemon.local.grants.current(this.now))),
        Some(Change::GrantSeconds(seconds)) => ("grant", this.grant(seconds)),
        Some(Change::Revoke(_)) => ("revoke", this.revoke()),
    };
    let reply = match outcome {
        Ok(grants) => GroupGrantsReply { grants, refusal: String::new() },
        Err(error) => {
            let refusal = error.to_string();
            let failure = this.operation(action, "failed", &call.user, &call.group);
            this.log(Operation { message: refusal.clone(), ..failure });
            GroupGrantsReply { grants: Vec::new(), refusal }
        }
    };
    daemon.records.flush();
    reply
}

/// The name as rules see it. An authority may issue a name that nothing else on this host knows.
fn canonical(daemon: &Daemon, user: &str) -> Result<String> {
    let people = daemon.people.get();
    match accounts::existing(user) {
        _ if people.groups.contains_key(user) => Ok(user.into()),
        Ok(account) => Ok(accounts::canonical(user, account.uid.as_raw()).0),
        Err(_) if people.may_be_certified(user) => Ok(user.into()),
        Err(error) => Err(error),
    }
}

fn names_group(rule: &CommandRule, group: &str) -> bool {
    let conditions = rule.conditions.iter().chain(&rule.exceptions);
    let matchers =
        conditions.filter(|one| one.field == CommandField::Group).flat_map(|one| &one.matchers);
    matchers.filter_map(Matcher::as_text).any(|pattern| pattern.matches(group.as_bytes()))
}

impl GrantCall<'_> {
    fn grant(&self, seconds: u32) -> Result<Vec<GroupGrant>> {
        let Self { daemon, call, now, .. } = *self;
        if !(1..=MAX_DAYS * 86_400).contains(&seconds) {
            bail!("a grant lasts from one second to {MAX_DAYS} days");
        }
        if reason::parse(call.reason.as_bytes())?.is_empty() {
            bail!("a grant needs a reason");
        }
        let (user, people) = (canonical(daemon, &call.user)?, daemon.people.get());
        if people.is_shared(&user) && people.default_person.as_ref() != Some(&user) {
            bail!("{user} is a shared account; grant the group to a person");
        }
        let rules = daemon
            .local
            .rules()
            .ok_or_else(|| error!("grants count only in local rules, and there are none"))?;
        if call.group.len() > 255
            || !rules.policy.rules.iter().any(|rule| names_group(rule, &call.group))
        {
            bail!("no rule has `group: {}`, so this grant would change nothing", call.group);
        }
        let grant = GroupGrant {
            user,
            group: call.group.clone(),
            since: now,
            until: now + i64::from(seconds),
            granted_by: call.operator.clone(),
            reason: call.reason.clone(),
        };
        daemon.local.grants.change(now, |grants| {
            grants.retain(|other| (&other.user, &other.group) != (&grant.user, &grant.group));
            if grants.len() >= MAX_GRANTS {
                bail!("there are {MAX_GRANTS} grants, which is the limit");
            }
            let done = self.operation("grant", "done", &grant.user, &grant.group);
            let event = Event::now(What::Operation(Operation { until: grant.until, ..done }));
            let logged =
                daemon.records.log_before_permitting(&self.login(), self.reporter, &event, None);
            logged.map_err(|why| error!("{why}"))?;
            grants.push(grant.clone());
            Ok(vec![grant])
        })
    }

    fn revoke(&self) -> Result<Vec<GroupGrant>> {
        let Self { daemon, call, now, .. } = *self;
        reason::parse(call.reason.as_bytes())?;
        // A user who has been deleted may still have a grant and an open login.
        let known = canonical(daemon, &call.user);
        let user = known.as_ref().unwrap_or(&call.user);
        let is_meant =
            |one: &mut GroupGrant| one.user == *user && ["", &one.group].contains(&&*call.group);
        let revoked = daemon
            .local
            .grants
            .change(now, |grants| Ok(Vec::from_iter(grants.extract_if(.., is_meant))))?;
        for grant in &revoked {
            self.log(self.operation("revoke", "done", user, &grant.group));
        }
        if revoked.is_empty() {
            self.log(self.operation("revoke", "unchanged", &known?, &call.group));
        }
        Ok(revoked)
    }

    fn operation(&self, action: &str, result: &str, user: &str, group: &str) -> Operation {
        Operation {
            action: action.into(),
            target: format!("{user} {group}").trim_end().into(),
            result: result.into(),
            reason: self.call.reason.clone(),
            ..Operation::default()
        }
    }

    fn login(&self) -> Login {
        Login { user: self.call.operator.clone(), ..Login::default() }
    }

    fn log(&self, operation: Operation) {
        let event = Event::now(What::Operation(operation));
        self.daemon.records.log(&self.login(), Some(self.reporter), &event, None);
    }
}
