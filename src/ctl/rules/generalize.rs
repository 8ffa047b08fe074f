//! Generalizes the arguments of a command that ran as another user into a pattern. The pattern is
//! narrow, but not tied to one number, temporary name or log file.

use crate::{
    base::text::is_unprintable,
    programs::{self, Fact},
};
use std::collections::BTreeSet;

/// Only in these directories are files of one type treated alike. Elsewhere, one may be secret.
const DIRS_OF_SIMILAR_FILES: [&str; 3] = ["/var/log/", "/var/cache/", "/srv/"];

#[derive(Default)]
pub struct DraftArgs {
    /// `None` where we cannot tell the program's options from their values.
    pub options: Option<BTreeSet<String>>,
    pub args: String,
}

pub fn draft_args(tool: &[u8], args: &[Vec<u8>]) -> DraftArgs {
    if !programs::facts(tool).any(|fact| matches!(fact, Fact::Options(_))) {
        return DraftArgs {
            options: None,
            args: args.iter().map(|arg| word(arg)).collect::<Vec<_>>().join(" "),
        };
    }
    let (mut options, mut operands, mut words) = (BTreeSet::new(), Vec::new(), args.iter());
    while let Some(arg) = words.next() {
        let is_long = arg.starts_with(b"--");
        let (name, attached) = match arg.iter().position(|byte| *byte == b'=') {
            Some(equals) if is_long => (&arg[..equals], Some(&arg[equals + 1..])),
            _ if !is_long
                && arg.len() > 2
                && programs::option(tool, &arg[..2]).is_some_and(|option| option.takes_value) =>
            {
                (&arg[..2], Some(&arg[2..]))
            }
            _ => (&arg[..], None),
        };
        match programs::option(tool, name) {
            _ if arg == b"--" => {}
            _ if arg.len() < 2 || arg[0] != b'-' => operands.push(&arg[..]),
            Some(option) if option.takes_value => {
                let value =
                    attached.or_else(|| words.next().map(Vec::as_slice)).unwrap_or_default();
                options.insert(format!(
                    "{} {}",
                    literal(&[b'-', option.letter]),
                    if is_number(value) { "[0-9]*" } else { "*" }
                ));
            }
            _ => _ = options.insert(literal(arg)),
        }
    }
    let takes_names = |verb: &[u8]| {
        programs::facts(tool).any(|fact| matches!(fact, Fact::VerbsForAnyName(verbs) if verbs.split(' ').any(|known| known.as_bytes() == verb)))
    };
    let args = match operands[..] {
        [verb, ref names @ ..]
            if takes_names(verb)
                && !names.is_empty()
                && names.iter().all(|name| !name.contains(&b'/')) =>
        {
            format!("{}{}", literal(verb), " *".repeat(names.len()))
        }
        _ => operands
            .iter()
            .map(|operand| similar_files(operand).unwrap_or_else(|| word(operand)))
            .collect::<Vec<_>>()
            .join(" "),
    };
    DraftArgs { options: Some(options), args }
}

fn is_number(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(u8::is_ascii_digit)
}

/// `/var/log/*.log` for `/var/log/dpkg.log`.
fn similar_files(path: &[u8]) -> Option<String> {
    let text = str::from_utf8(path).ok().filter(|text| {
        !text.contains("..") && DIRS_OF_SIMILAR_FILES.iter().any(|dir| text.starts_with(dir))
    })?;
    let (dir, name) = text.rsplit_once('/')?;
    let kind = name
        .rsplit_once('.')
        .map(|(_, kind)| kind)
        .filter(|kind| kind.bytes().all(|byte| byte.is_ascii_alphabetic()));
    match kind {
        Some(kind) => Some(format!("{}/*.{kind}", literal(dir.as_bytes()))),
        None => text.starts_with("/var/log/").then(|| format!("{}/*", literal(dir.as_bytes()))),
    }
}

/// The start of a temporary name, without the part that is new each time.
pub fn before_temporary_part(path: &[u8]) -> Option<&[u8]> {
    let dir = [&b"/tmp/"[..], b"/var/tmp/"].into_iter().find(|dir| path.starts_with(dir))?;
    let name = path[dir.len()..].split(|byte| *byte == b'/').next()?;
    let random = name.iter().rev().take_while(|byte| byte.is_ascii_alphanumeric()).count();
    let tail = &name[name.len() - random..];
    let looks_random =
        tail.iter().any(|byte| !byte.is_ascii_lowercase()) && (random >= 6 || is_number(tail));
    looks_random.then(|| &path[..dir.len() + name.len() - random])
}

fn word(arg: &[u8]) -> String {
    match before_temporary_part(arg) {
        _ if arg.is_empty() => "''".into(),
        _ if is_number(arg) => "[0-9]*".into(),
        Some(start) => format!("{}?*", literal(start)),
        // A masked secret matches any value.
        None => literal(arg).replace(r"\*\*\*", "?*"),
    }
}

/// A glob for exactly these bytes. Bytes that a rule file cannot contain become `?`.
pub fn literal(bytes: &[u8]) -> String {
    let mut glob = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                ' ' | '*' | '?' | '[' | '\\' | '\'' | '"' | '~' | '$' | '|' => {
                    glob.extend(['\\', c])
                }
                _ if is_unprintable(c) || (!c.is_ascii() && !c.is_alphanumeric()) => glob.push('?'),
                _ => glob.push(c),
            }
        }
        glob.extend(chunk.invalid().iter().map(|_| '?'));
    }
    // The rule parser trims blanks at the end of a value.
    glob.strip_suffix("\\ ").map(|start| format!("{start}?")).unwrap_or(glob)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        base::testing::{bytes_from, for_seeds, words},
        policy::{command, yaml::scalar},
        rpc::proto::{Exec, Login},
    };

    #[test]
    fn numbers_names_and_logs_are_generalised_and_nothing_else() {
        for (line, options, args) in [
            ("tail -n 3 /var/log/dpkg.log", "-n [0-9]*", "/var/log/*.log"),
            ("tail --lines=3 /etc/hosts.allow", "-n [0-9]*", "/etc/hosts.allow"),
            ("journalctl -u ssh -n20 --no-pager", "--no-pager,-n [0-9]*,-u *", ""),
            ("systemctl is-active cron", "", "is-active *"),
            ("systemctl restart cron", "", "restart cron"),
            ("systemctl edit cron", "", "edit cron"),
            ("kill -HUP 4711", "", "-HUP [0-9]*"),
            ("cp /tmp/tmp.a8Zk1q /etc/motd", "", "/tmp/tmp.?* /etc/motd"),
        ] {
            let words = words(line);
            let drafted = draft_args(&words[0], &words[1..]);
            let found = Vec::from_iter(drafted.options.unwrap_or_default()).join(",");
            assert_eq!((&*found, &*drafted.args), (options, args), "{line}");
        }
    }

    #[test]
    fn a_drafted_rule_permits_what_was_seen_and_not_one_argument_more() {
        for_seeds(|rng| {
            let mut args: Vec<Vec<u8>> = (0..rng.usize(..3))
                .map(|_| bytes_from(rng, b"ax1$ *?[]\\'\"~#\n\xff", 4))
                .collect();
            let pattern = draft_args(b"c", &args).args;
            let text = format!(
                "version: 2\nrules: [{{action: allow, match: {{args: {}}}}}]",
                scalar(&pattern)
            );
            let rules = command::parse(&text).unwrap();
            let permits = |args: &[Vec<u8>]| {
                let exec = Exec { command: "/c".into(), args: args.into(), ..Exec::default() };
                command::CommandRequest {
                    login: &Login::default(),
                    groups: None,
                    exec: &exec,
                    run_as: None,
                }
                .judge(&rules, None)
                .verdict
                .allows()
            };
            assert!(permits(&args), "{pattern}");
            args.push("more".into());
            assert!(!permits(&args), "{pattern}");
        });
    }
}
