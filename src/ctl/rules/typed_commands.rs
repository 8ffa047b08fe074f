//! Extracts the typed commands and their helpers from the audit log, without holding it in memory.

use super::draft::ObservedCommand;
use crate::log::{ancestry::Ancestry, filter::Filter, reader::LogReader};
use base::{error::Result, text::unescape};
use command::{shell_args, sudo};
use host::programs;
use record::Record;
use std::{
    collections::{BTreeMap, HashMap, HashSet},
    path::Path,
};

/// An exec can be logged a little after its children, so this many wait to be put in order.
const REORDERED: usize = 256;

#[derive(Default)]
pub struct LoginCommands {
    pub is_audited: bool,
    /// The commands that are wanted or have a wanted helper. A repeated one is listed once.
    pub commands: Vec<ObservedCommand>,
    /// `None` once the login has ended.
    tree: Option<Box<ExecTree>>,
}

#[derive(Default)]
struct ExecTree {
    /// The latest execs, and whether each is wanted, by their `seq` and their place in the log.
    waiting: BTreeMap<(Option<u64>, usize), (Box<Record>, bool)>,
    ancestry: Ancestry,
    parents: Vec<PossibleParent>,
    /// The typed commands by their numbers, and whether each is wanted.
    typed: BTreeMap<usize, (ObservedCommand, bool)>,
    /// Whether any exec so far is wanted. Until one is, commands that have ended are forgotten.
    has_wanted: bool,
    numbers_by_seq: HashMap<u64, usize>,
}

/// What later execs need to know about an earlier one.
struct PossibleParent {
    is_as_other: bool,
    /// The number of the typed command whose helpers this program's children are.
    owner_of_children: Option<usize>,
}

/// Reads the logins that have an exec which `is_wanted`. `filter` must accept every such exec.
pub fn read(
    log: &Path,
    filter: &Filter,
    is_wanted: &dyn Fn(&Record) -> bool,
) -> Result<impl Iterator<Item = LoginCommands> + use<>> {
    let is_exec = |record: &Record| record.event.as_deref() == Some("exec");
    let mut logins: BTreeMap<String, LoginCommands> = BTreeMap::new();
    let mut first_reading = filter.open(log)?;
    first_reading.is_quiet = true;
    for (record, _) in first_reading.filter(|(record, _)| is_exec(record) && is_wanted(record)) {
        logins.entry(record.session.unwrap_or_default()).or_default();
    }
    // A login's profile, and the command that a helper belongs to, may be outside the filter.
    for (place, (record, _)) in LogReader::open(log)?.enumerate() {
        // Any user can send the daemon records about themselves.
        let reporter = record.reporter.as_ref().and_then(|reporter| reporter.uid);
        if reporter.is_some_and(|uid| uid != 0 && uid != nix::unistd::geteuid().as_raw()) {
            continue;
        }
        let session = record.session.as_deref().unwrap_or_default();
        let Some(login) = logins.get_mut(session) else { continue };
        login.is_audited |= record.profile.as_deref() == Some("audit")
            || record.outcome.as_deref() == Some("would_deny");
        if is_exec(&record) {
            let (tree, wanted) = (login.tree.get_or_insert_default(), is_wanted(&record));
            tree.has_wanted |= wanted;
            tree.waiting.insert((record.seq, place), (record.into(), wanted));
            tree.add_all_but(REORDERED);
        } else if let Some((tree, seq)) = login.tree.as_mut().zip(record.exec_seq) {
            tree.forget_if_early(seq);
        } else if record.event.as_deref() == Some("session_end") {
            login.finish();
        }
    }
    logins.values_mut().for_each(LoginCommands::finish);
    Ok(logins.into_values())
}

impl LoginCommands {
    fn finish(&mut self) {
        let Some(mut tree) = self.tree.take() else { return };
        tree.add_all_but(0);
        let mut seen = HashSet::new();
        let new = tree.typed.values().filter(|(one, wanted)| *wanted && seen.insert(one));
        self.commands.extend(new.map(|(one, _)| one.clone()));
    }
}

impl ExecTree {
    fn add_all_but(&mut self, count: usize) {
        while self.waiting.len() > count
            && let Some((_, (record, is_wanted))) = self.waiting.pop_first()
        {
            self.add(&record, is_wanted);
        }
    }

    /// Drops a command that has ended before the login's first wanted exec.
    fn forget_if_early(&mut self, seq: u64) {
        if !self.has_wanted {
            self.add_all_but(0);
            self.numbers_by_seq.remove(&seq).and_then(|number| self.typed.remove(&number));
        }
    }

    fn add(&mut self, record: &Record, is_wanted: bool) {
        let (number, command) = (self.parents.len(), bytes(&record.command));
        let owner = self.ancestry.add(number, record).and_then(|above| {
            let parent = &self.parents[above];
            let changes_user =
                if is_as_other(record) { !parent.is_as_other } else { sudo::is_sudo(&command) };
            parent.owner_of_children.filter(|_| !changes_user)
        });
        let is_own_prompt =
            !is_as_other(record) && shell_args::is_interactive_shell(&command, &args(record));
        let runs_user_commands = programs::is_launcher(&command) || !needs_a_rule(record);
        let owner_of_children = owner.or((!runs_user_commands).then_some(number));
        self.parents.push(PossibleParent {
            is_as_other: is_as_other(record),
            owner_of_children: owner_of_children.filter(|_| !is_own_prompt),
        });
        if !needs_a_rule(record) {
            return;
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
        match owner.and_then(|owner| self.typed.get_mut(&owner)) {
            Some((typed, wanted)) => {
                typed.helpers.push(one);
                *wanted |= is_wanted;
            }
            None => {
                self.typed.insert(number, (one, is_wanted));
                self.numbers_by_seq.extend(record.seq.map(|seq| (seq, number)));
            }
        }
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
    record.as_other.unwrap_or(record.parent_seq.is_none() && record.ran_as_another())
}

fn loading_variables(record: &Record) -> Vec<String> {
    let chosen = record.env.iter().filter(|_| record.chosen == Some(true));
    chosen.flat_map(BTreeMap::keys).filter(|name| *name != "PATH").cloned().collect()
}
