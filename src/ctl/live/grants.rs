//! `sessionctl grant`, `revoke` and `grants`. The daemon keeps the grants, and records each change.

use crate::{
    files::Files,
    operator_record::operator,
    output::{print_json, print_table, time_of_seconds},
};
use base::{
    error::{Error, Result},
    text::sanitized,
};
use jiff::{Span, SpanRelativeTo};
use rpc::proto::{GroupGrant, GroupGrantsCall, group_grants_call::Change};
use serde_json::{Value, json};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct GrantOptions {
    user: String,
    group: String,
    /// How long it lasts: 30m, 2h, 1h30m or 7d
    #[arg(long = "for", value_name = "TIME", value_parser = parse_seconds)]
    seconds: u32,
    /// Why, for the audit log
    #[arg(long, value_name = "TEXT")]
    reason: String,
}

#[derive(clap::Args)]
pub struct RevokeOptions {
    user: String,
    /// [default: all of the user's grants]
    group: Option<String>,
    /// Why, for the audit log
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

fn parse_seconds(text: &str) -> Result<u32> {
    let span = text.trim().to_lowercase().parse::<Span>();
    let length = span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    length
        .ok()
        .and_then(|length| u32::try_from(length.as_secs()).ok())
        .filter(|total| *total > 0)
        .ok_or_else(|| error!("write a length of time such as 30m, 2h, 1h30m or 7d"))
}

fn ask(files: &Files, call: GroupGrantsCall, timeout: Duration) -> Result<Vec<GroupGrant>> {
    let call = GroupGrantsCall { operator: operator(), ..call };
    let reply =
        files.endpoint()?.call_once(timeout, async |mut client| client.group_grants(call).await)?;
    match &*reply.refusal {
        "" => Ok(reply.grants),
        why => Err(Error::new(sanitized(why))),
    }
}

/// The groups that a user has by a grant, now or at `time`. There are none without a daemon to ask.
pub fn groups_of(user: &str, time: Option<i64>, files: &Files) -> Vec<String> {
    let applies = |one: &GroupGrant| {
        one.user == user && time.is_none_or(|time| (one.since..one.until).contains(&time))
    };
    let grants = ask(files, GroupGrantsCall::default(), Duration::from_secs(1)).unwrap_or_default();
    grants.into_iter().filter(applies).map(|one| one.group).collect()
}

fn to_json(grant: &GroupGrant) -> Value {
    let mut fields = json!(grant);
    fields["since"] = time_of_seconds(grant.since).into();
    fields["until"] = time_of_seconds(grant.until).into();
    fields
}

fn print_changes(grants: &[GroupGrant], json: bool, describe: impl Fn(&GroupGrant) -> String) {
    if json {
        let listed = Vec::from_iter(grants.iter().map(to_json));
        return print_json(&json!({"changed": !grants.is_empty(), "grants": listed}));
    }
    grants.iter().for_each(|grant| outln!("{}", sanitized(describe(grant))));
}

pub fn grant(options: &GrantOptions, files: &Files, json: bool) -> Result<()> {
    let call = GroupGrantsCall {
        user: options.user.clone(),
        group: options.group.clone(),
        reason: options.reason.clone(),
        change: Some(Change::GrantSeconds(options.seconds)),
        ..GroupGrantsCall::default()
    };
    print_changes(
        &ask(files, call, TIMEOUT)?,
        json,
        |GroupGrant { user, group, until, .. }| {
            format!("the local rules count {user} in {group} until {}", time_of_seconds(*until))
        },
    );
    Ok(())
}

pub fn revoke(options: &RevokeOptions, files: &Files, json: bool) -> Result<()> {
    let call = GroupGrantsCall {
        user: options.user.clone(),
        group: options.group.clone().unwrap_or_default(),
        reason: options.reason.clone().unwrap_or_default(),
        change: Some(Change::Revoke(true)),
        ..GroupGrantsCall::default()
    };
    let revoked = ask(files, call, TIMEOUT)?;
    print_changes(&revoked, json, |GroupGrant { user, group, .. }| {
        format!(
            "the grant of {group} to {user} has ended; `sessionctl kill --user {user}` also ends what is still running"
        )
    });
    if revoked.is_empty() && !json {
        outln!("{} has no such grant", sanitized(&options.user));
    }
    Ok(())
}

pub fn list(files: &Files, json: bool) -> Result<()> {
    let grants = ask(files, GroupGrantsCall::default(), TIMEOUT)?;
    if json {
        print_json(&Vec::from_iter(grants.iter().map(to_json)));
    } else {
        let row = |one: GroupGrant| {
            [one.user, one.group, time_of_seconds(one.until), one.granted_by, one.reason]
        };
        print_table(["USER", "GROUP", "UNTIL", "BY", "REASON"], grants.into_iter().map(row));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::for_seeds;

    #[test]
    fn a_length_of_time_is_the_sum_of_its_parts() {
        for_seeds(|rng| {
            let [d, h, m, s] = [0; 4].map(|_| rng.u32(1..100));
            let seconds = ((d * 24 + h) * 60 + m) * 60 + s;
            assert_eq!(parse_seconds(&format!(" {d}d{h}H {m}m{s}s")), Ok(seconds));
        });
        for text in ["", "2", "h", "0m", "-1h", "1 30m", "1ms", "1mo", "2é", "99999d"] {
            assert!(parse_seconds(text).is_err(), "{text}");
        }
    }
}
