//! `sessionctl suggest`: drafts rules for the commands in the audit log.

use super::{
    base_role::BaseRole,
    draft::{self, DraftPurpose, ObservedCommand},
    draft_audience::{self, Audience},
    typed_commands,
};
use crate::{
    files::Files,
    log::{filter::Filter, reader::LogReader, show},
};
use base::{error::Result, text::sanitized};
use host::accounts;
use record::{CONFINED_FAILURE, Record};
use std::collections::{BTreeMap, BTreeSet};

const MAX_CONFINED_FAILURES: usize = 100;

#[derive(clap::Args)]
pub struct SuggestOptions {
    /// Draft additions from what no rule permitted, in whichever profile, and name confined commands that failed
    #[arg(long)]
    denied: bool,
    /// Draft for this group, from its members' work or from that of --user [default: a group of each user]
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// Draft for each user by name, and not for a group
    #[arg(long, conflicts_with = "group")]
    per_user: bool,
    #[command(flatten)]
    filter: Filter,
}

pub fn run(request: &SuggestOptions, files: &Files) -> Result<()> {
    let is_wanted = |record: &Record| {
        // A denial by an explicit rule is intended, so no rule is suggested for it.
        let lacked_a_rule = record.decision.as_deref() == Some("deny")
            && record.rule.as_deref().is_none_or(|rule| rule == "default_action");
        request.filter.matches(record) && (lacked_a_rule || !request.denied)
    };
    let purpose = if request.denied { DraftPurpose::Additions } else { DraftPurpose::Whole };
    let evidence = request.filter.evidence.open(files)?;
    let log = evidence.log(&request.filter.selection().with_rest_of_logins())?;
    let logins = typed_commands::read(&log.path, &request.filter, &is_wanted)?;
    let counted = logins.filter(|login| login.is_audited || request.denied);
    let uses = Vec::from_iter(counted.flat_map(|login| login.commands));
    let audiences = audiences(request, &uses, files);
    let base = (purpose == DraftPurpose::Whole).then(BaseRole::load).flatten();
    crate::output::print(draft::write(&uses, &audiences, base.as_ref(), purpose).as_bytes());
    if request.denied {
        print_confined_failures(request.filter.open(&log.path)?, &request.filter);
    }
    evidence.finish()
}

/// A rule for these would take the confinement away, so they are only named.
fn print_confined_failures(log: LogReader, filter: &Filter) {
    let is_wanted = |record: &Record| {
        record.event.as_deref() == Some(CONFINED_FAILURE) && filter.matches(record)
    };
    let mut seen = BTreeSet::new();
    let lines = log.map(|(record, _)| record).filter(is_wanted).map(|record| {
        let (user, rule) = (show::text(&record.user), show::text(&record.rule));
        sanitized(format!("{user}, under the rule {rule}: {}", show::subject(&record)))
    });
    for line in lines.filter(|line| seen.insert(line.clone())).take(MAX_CONFINED_FAILURES) {
        outln!("# Failed while confined, so its `confine` may lack something: {line}");
    }
}

/// For whom each user's commands are drafted. A user who has no entry is left out.
fn audiences(
    request: &SuggestOptions,
    uses: &[ObservedCommand],
    files: &Files,
) -> BTreeMap<String, Audience> {
    let users = BTreeSet::from_iter(uses.iter().map(|one| &*one.user));
    match &request.group {
        Some(group) => {
            let counts = |user: &&str| {
                request.filter.user.is_some()
                    || accounts::groups_of(user).is_ok_and(|groups| groups.contains(group))
            };
            let members = users.into_iter().filter(counts);
            members.map(|user| (user.into(), Audience::Group(group.clone()))).collect()
        }
        None if request.per_user => {
            users.into_iter().map(|user| (user.into(), Audience::User(user.into()))).collect()
        }
        None => draft_audience::choose(users, &files.wrapper().unwrap_or_default()),
    }
}
