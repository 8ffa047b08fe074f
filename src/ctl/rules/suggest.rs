//! `sessionctl suggest`: extracts the typed commands and their helpers from the audit log.

use super::{
    base_role::BaseRole,
    draft::{self, DraftPurpose, ObservedCommand},
    draft_audience::{self, Audience},
};
use crate::{
    base::{error::Result, text::unescape},
    command::{shell_args, sudo},
    ctl::{
        files::Files,
        log::{ancestry::Ancestry, filter::Filter, reader::LogReader},
    },
    host::accounts,
    programs,
    record::Record,
};
use std::collections::{BTreeMap, BTreeSet};

#[derive(clap::Args)]
pub struct SuggestOptions {
    /// Draft additions from what no rule permitted, in whichever profile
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

#[derive(Default)]
struct LoginExecs {
    is_audited: bool,
    execs: Vec<Record>,
}

pub fn run(request: &SuggestOptions, files: &Files) -> Result<()> {
    let mut logins: BTreeMap<String, LoginExecs> = BTreeMap::new();
    for (record, _) in LogReader::open(&files.audit_log()?)? {
        // Any user can send the daemon records about themselves.
        let reporter = record.reporter.as_ref().and_then(|reporter| reporter.uid);
        if reporter.is_some_and(|uid| uid != 0 && uid != nix::unistd::geteuid().as_raw()) {
            continue;
        }
        let login = logins.entry(record.session.clone().unwrap_or_default()).or_default();
        login.is_audited |= record.profile.as_deref() == Some("audit")
            || record.outcome.as_deref() == Some("would_deny");
        if record.event.as_deref() == Some("exec") {
            login.execs.push(record);
        }
    }
    let purpose = if request.denied { DraftPurpose::Additions } else { DraftPurpose::Whole };
    let mut uses = Vec::new();
    for mut login in logins.into_values().filter(|login| login.is_audited || request.denied) {
        login.execs.sort_by_key(|record| record.seq);
        let is_wanted = |record: &Record| {
            // A denial by an explicit rule is intended, so no rule is suggested for it.
            let lacked_a_rule = record.decision.as_deref() == Some("deny")
                && record.rule.as_deref().is_none_or(|rule| rule == "default_action");
            request.filter.matches(record) && (lacked_a_rule || !request.denied)
        };
        uses.extend(typed(&login.execs, is_wanted));
    }
    let audiences = audiences(request, &uses, files);
    let base = (purpose == DraftPurpose::Whole).then(BaseRole::load).flatten();
    crate::ctl::output::print(draft::write(&uses, &audiences, base.as_ref(), purpose).as_bytes());
    Ok(())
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

fn bytes(field: &Option<String>) -> Vec<u8> {
    unescape(field.as_deref().unwrap_or_default())
}

fn args(record: &Record) -> Vec<Vec<u8>> {
    record.args.iter().flatten().map(|arg| unescape(arg)).collect()
}

/// Whether version 2 rules would decide this exec, rather than the wrapper by itself.
fn needs_a_rule(record: &Record) -> bool {
    match record.source.as_deref() {
        _ if record.interprets == Some(true) => false,
        Some("local" | "tacacs" | "fail_policy" | "rescue" | "profile") => true,
        Some("allowlist") => is_as_other(record),
        _ => false,
    }
}

fn is_as_other(record: &Record) -> bool {
    // The names alone can mislead: `run_as` is the account, which several login names may share.
    record.as_other.unwrap_or(record.parent_seq.is_none() && record.run_as != record.user)
}

fn loading_variables(record: &Record) -> Vec<String> {
    let chosen = record.env.iter().filter(|_| record.chosen == Some(true));
    chosen.flat_map(BTreeMap::keys).filter(|name| *name != "PATH").cloned().collect()
}

/// The commands of one login that were typed, if they or one of their helpers are wanted.
fn typed(execs: &[Record], is_wanted: impl Fn(&Record) -> bool) -> Vec<ObservedCommand> {
    let (mut ancestry, mut owners) = (Ancestry::default(), Vec::<Option<usize>>::new());
    let mut uses: BTreeMap<usize, (ObservedCommand, bool)> = BTreeMap::new();
    for (number, record) in execs.iter().enumerate() {
        let command = bytes(&record.command);
        let owner = ancestry.add(number, record).and_then(|above| {
            let (parent, parent_command) = (&execs[above], bytes(&execs[above].command));
            let changes_user = !is_as_other(parent) && is_as_other(record)
                || (!is_as_other(record) && sudo::is_sudo(&command));
            let is_own_prompt = !is_as_other(parent)
                && shell_args::is_interactive_shell(&parent_command, &args(parent));
            let runs_user_commands =
                programs::is_launcher(&parent_command) || !needs_a_rule(parent);
            if changes_user || is_own_prompt {
                None
            } else {
                owners[above].or((!runs_user_commands).then_some(above))
            }
        });
        owners.push(owner);
        if !needs_a_rule(record) {
            continue;
        }
        let one = ObservedCommand {
            user: record.user.clone().unwrap_or_default(),
            run_as: is_as_other(record).then(|| match &record.run_as_group {
                Some(group) => format!("{}:{group}", record.run_as.as_deref().unwrap_or_default()),
                None => record.run_as.clone().unwrap_or_default(),
            }),
            edits_as: record.edits_as.clone(),
            identity: if record.identity.is_some() { bytes(&record.identity) } else { command },
            called: bytes(&record.called),
            args: args(record),
            cwd: bytes(&record.cwd),
            variables: record.env_names.clone().unwrap_or_default(),
            loading: loading_variables(record),
            helpers: Vec::new(),
        };
        let was_stopped = record.outcome.as_deref() == Some("prevented");
        let one = if was_stopped { one.behind_sudo().unwrap_or(one) } else { one };
        match owner.and_then(|owner| uses.get_mut(&owner)) {
            Some((typed, wanted)) => {
                typed.helpers.push(one);
                *wanted |= is_wanted(record);
            }
            None => _ = uses.insert(number, (one, is_wanted(record))),
        }
    }
    uses.into_values().filter(|(_, wanted)| *wanted).map(|(one, _)| one).collect()
}
