//! `sessionctl suggest`: rules that would permit what the `audit` profile saw.

use super::{
    files::Files,
    history::{Filter, History},
};
use crate::{
    base::{
        error::Result,
        text::{is_disruptive, shown, unescape},
    },
    command::kinds::hands_out_a_shell,
    host::paths::naming::tool,
};
use std::collections::{BTreeMap, BTreeSet, HashSet};

/// With more forms than this, a command is suggested with any arguments.
const MAX_FORMS: usize = 8;

#[derive(Default)]
struct Seen {
    count: u64,
    forms: BTreeSet<String>,
}

pub fn run(filter: &Filter, files: &Files) -> Result<()> {
    let mut watched = HashSet::new();
    let mut seen: BTreeMap<(String, String, String), Seen> = BTreeMap::new();
    for (record, _) in History::open(&files.audit_log()?)? {
        if record.profile.as_deref() == Some("audit") {
            watched.insert(record.session.clone());
        }
        let was_watched =
            watched.contains(&record.session) || record.outcome.as_deref() == Some("would_deny");
        // No rule would change what the wrapper decides by itself.
        let was_asked =
            matches!(record.source.as_deref(), Some("local" | "tacacs" | "fail_policy"));
        // Any user can send the daemon records about themselves.
        let reporter = record.reporter.as_ref().and_then(|reporter| reporter.uid);
        let is_reliable =
            reporter.is_none_or(|uid| uid == 0 || uid == nix::unistd::geteuid().as_raw());
        if is_reliable
            && was_watched
            && was_asked
            && filter.admits(&record)
            && let (Some(user), Some(command), Some(run_as)) =
                (record.user, record.command, record.run_as)
        {
            let entry = seen.entry((user, command, run_as)).or_default();
            entry.count += 1;
            if entry.forms.len() <= MAX_FORMS {
                entry.forms.insert(args_pattern(&record.args.unwrap_or_default()));
            }
        }
    }
    say!("# Drafted from the audit log. Read each rule: it permits what was done, wanted or not.");
    say!("version: 1\ndefault_action: deny\nrules:{}", if seen.is_empty() { " []" } else { "" });
    for ((user, command, run_as), Seen { count, forms }) in seen {
        let caution =
            if hands_out_a_shell(command.as_bytes()) { "; it hands out a shell" } else { "" };
        let name = format!(
            "{user}-{}{}",
            shown(tool(command.as_bytes())),
            if run_as == user { String::new() } else { format!("-as-{run_as}") }
        );
        say!("  # seen {count} times{caution}\n  - name: {}\n    match:", quoted(&name));
        for (field, value) in [("user", &user), ("run_as", &run_as), ("command", &command)] {
            say!("      {field}: {}", quoted(&literal(value)));
        }
        match forms.len() {
            ..=MAX_FORMS => say!(
                "      args: [{}]",
                forms.iter().map(|form| quoted(form)).collect::<Vec<_>>().join(", ")
            ),
            _ => say!("      # with too many different arguments to list"),
        }
        say!("    action: allow");
    }
    Ok(())
}

/// A glob for exactly this text from the log, but for what a rule file cannot hold.
fn literal(logged: &str) -> String {
    let mut glob = String::new();
    for chunk in unescape(logged).utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                ' ' | '*' | '?' | '[' | '\\' | '\'' | '"' | '~' => glob.extend(['\\', c]),
                _ if is_disruptive(c) || (!c.is_ascii() && !c.is_alphanumeric()) => glob.push('?'),
                _ => glob.push(c),
            }
        }
        glob.extend(chunk.invalid().iter().map(|_| '?'));
    }
    // Blanks at the end of a value are not read.
    glob.strip_suffix("\\ ").map(|start| format!("{start}?")).unwrap_or(glob)
}

fn args_pattern(args: &[String]) -> String {
    // A masked secret is any value.
    let word = |arg: &String| {
        if arg.is_empty() { "''".into() } else { literal(arg).replace(r"\*\*\*", "?*") }
    };
    args.iter().map(word).collect::<Vec<_>>().join(" ")
}

/// A JSON string is a YAML string too.
fn quoted(text: &str) -> String {
    String::from_utf8_lossy(crate::record::to_json_line(&text).trim_ascii_end()).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        base::{
            testing::{bytes_from, for_seeds},
            text::to_utf8,
        },
        policy::{Action, command},
        rpc::proto::{Exec, Login},
    };

    #[test]
    fn a_drafted_rule_permits_what_was_seen_and_not_one_argument_more() {
        for_seeds(|rng| {
            let mut args: Vec<Vec<u8>> =
                (0..rng.usize(..3)).map(|_| bytes_from(rng, b"ax *?[]\\'\"~#\n\xff", 4)).collect();
            let pattern = args_pattern(&args.iter().map(|arg| to_utf8(arg)).collect::<Vec<_>>());
            let policy = command::parse(&format!(
                "rules: [{{action: allow, match: {{args: {}}}}}]",
                quoted(&pattern)
            ))
            .unwrap();
            let decide = |args: &[Vec<u8>]| {
                let exec = Exec { command: "/c".into(), args: args.into(), ..Exec::default() };
                command::Subject {
                    login: &Login::default(),
                    groups: None,
                    exec: &exec,
                    run_as: None,
                }
                .decide(&policy)
                .action
            };
            assert_eq!(decide(&args), Action::Allow, "{pattern}");
            args.push("more".into());
            assert_eq!(decide(&args), Action::Deny, "{pattern}");
        });
    }
}
