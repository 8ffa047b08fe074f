//! Generalizes the arguments of a command that ran as another user into a pattern. The pattern is
//! narrow, but not tied to one date, number, temporary name or log file.

use base::text::is_unprintable;
use host::{
    paths::{self, naming},
    programs::{self, Fact},
};
use policy::program_facts::{self, OptionEnd};
use regex::bytes::Regex;
use std::{collections::BTreeSet, sync::LazyLock};

/// Only in these directories are files of one type treated alike. Elsewhere, one may be secret.
const DIRS_OF_SIMILAR_FILES: [&str; 3] = ["/var/log/", "/var/cache/", "/srv/"];

#[derive(Default)]
pub struct DraftArgs {
    /// `None` where we cannot tell the program's options from their values.
    pub options: Option<BTreeSet<String>>,
    pub args: String,
}

/// Whether the program is harmless with any arguments.
pub fn needs_no_args(program: &[u8]) -> bool {
    naming::is_in_a_system_dir(paths::from_bytes(program)) && programs::has(program, Fact::Harmless)
}

pub fn draft_args(tool: &[u8], args: &[Vec<u8>]) -> DraftArgs {
    let has = |fact| programs::has(tool, fact);
    let knows_options = programs::facts(tool).any(|fact| matches!(fact, Fact::Options(_)))
        || (has(Fact::HarmlessOperands) && !has(Fact::ShellEscape));
    if !knows_options {
        return DraftArgs { options: None, args: in_order(tool, args) };
    }
    // A program that only shows the system's state gets all of its harmless options.
    let gets_all = !has(Fact::FileTool);
    let (mut options, mut operands, mut words) = (BTreeSet::new(), Vec::new(), args.iter());
    if gets_all {
        let entry = |(name, takes_value)| format!("{name}{}", if takes_value { " *" } else { "" });
        options.extend(program_facts::harmless_options(tool).map(entry));
    }
    while let Some(arg) = words.next() {
        if gets_all
            && arg.starts_with(b"-")
            && let Some(end) = program_facts::read_harmless_options(tool, arg)
        {
            if end == OptionEnd::NeedsValue {
                words.next();
            }
            continue;
        }
        let is_long = arg.starts_with(b"--");
        let (name, attached) = match arg.iter().position(|byte| *byte == b'=') {
            Some(equals) if is_long => (&arg[..equals], Some(&arg[equals + 1..])),
            _ if !is_long
                && arg.len() > 2
                && program_facts::option(tool, &arg[..2])
                    .is_some_and(|option| option.takes_value) =>
            {
                (&arg[..2], Some(&arg[2..]))
            }
            _ => (&arg[..], None),
        };
        match program_facts::option(tool, name) {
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
            _ => {
                options.insert(match attached {
                    Some(value) => format!("{}={}", literal(name), word(value)),
                    None => literal(arg),
                });
            }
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

/// The pattern for a program whose options are not all known, with each argument in its place.
fn in_order(tool: &[u8], args: &[Vec<u8>]) -> String {
    let takes_anything = |verb: &Vec<u8>| {
        programs::facts(tool).any(
            |fact| matches!(fact, Fact::VerbsForAnyArguments(verbs) if programs::is_listed(verbs, verb)),
        )
    };
    if let Some(verb) = args.first().filter(|verb| takes_anything(verb)) {
        return format!("{} **", literal(verb));
    }
    // A mode is a number too, but another mode could make a file setuid.
    let setting = args.iter().position(|arg| !arg.starts_with(b"-"));
    let setting = setting.filter(|_| programs::has(tool, Fact::FirstOperandIsSetting));
    let pattern = |(position, arg): (usize, &Vec<u8>)| {
        let previous = position.checked_sub(1).map(|before| &args[before][..]).unwrap_or_default();
        let is_value = previous.starts_with(b"-")
            && program_facts::read_harmless_options(tool, previous) == Some(OptionEnd::NeedsValue);
        let is_mode = programs::has(tool, Fact::FileTool) && previous == b"-m" && !is_value;
        match arg.strip_prefix(b"-").filter(|_| is_value).and_then(quantity) {
            _ if !arg.is_empty() && (Some(position) == setting || is_mode) => literal(arg),
            Some(negative) => format!("-{negative}"),
            None => word(arg),
        }
    };
    args.iter().enumerate().map(pattern).collect::<Vec<_>>().join(" ")
}

/// The pattern for a number that may have a sign or a unit, such as `30`, `+30` or `100M`.
fn quantity(arg: &[u8]) -> Option<String> {
    static QUANTITY: LazyLock<Regex> =
        LazyLock::new(|| fixed_regex(r"^(\+?)[0-9]+([kKMGTcsmhdw]?|days|weeks)$"));
    let parts = QUANTITY.captures(arg)?;
    Some(format!("{}[0-9]*{}", literal(&parts[1]), literal(&parts[2])))
}

fn fixed_regex(pattern: &str) -> Regex {
    policy::regex(pattern).expect("the expression is a constant")
}

/// A date with an optional time, or a run of digits that is long enough to be a date or a serial.
const DATE: &str = r"[0-9]{4}[-_.][0-9]{2}[-_.][0-9]{2}([-_.T ][0-9]{2}([-_.:]?[0-9]{2}){1,2})?|[0-9]{6,}([-_T][0-9]{4,6})?";

/// Whether a path has a date or a random part, and so will be another next time.
pub fn has_changing_part(path: &[u8]) -> bool {
    static DATED: LazyLock<Regex> = LazyLock::new(|| fixed_regex(DATE));
    DATED.is_match(path) || before_temporary_part(path).is_some()
}

/// A glob in which each digit of a date, or of a number in a sentence, stands for any digit. A star
/// would also match a `/`, or the rest of an SQL statement.
fn with_any_digits(arg: &[u8]) -> String {
    static DIGITS: LazyLock<Regex> = LazyLock::new(|| {
        let rotated_log = r"log\.[0-9]+\b";
        fixed_regex(&format!(r"{DATE}|{rotated_log}|^[0-9]+ | [0-9]+\b"))
    });
    let (mut glob, mut done) = (String::new(), 0);
    for found in DIGITS.find_iter(arg) {
        for at in found.range().filter(|at| arg[*at].is_ascii_digit()) {
            glob += &escaped(&arg[done..at]);
            glob += "[0-9]";
            done = at + 1;
        }
    }
    glob + &literal(&arg[done..])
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
    let equals = arg.iter().position(|byte| *byte == b'=').filter(|_| arg.starts_with(b"--"));
    let (name, value) = arg.split_at(equals.map_or(0, |equals| equals + 1));
    match (quantity(value), before_temporary_part(arg)) {
        _ if arg.is_empty() => "''".into(),
        (Some(quantity), _) => escaped(name) + &quantity,
        (None, Some(start)) => format!("{}?*", literal(start)),
        // A masked secret matches any value.
        (None, None) => with_any_digits(arg).replace(r"\*\*\*", "?*"),
    }
}

/// A glob for exactly these bytes. Bytes that a rule file cannot contain become `?`.
pub fn literal(bytes: &[u8]) -> String {
    let glob = escaped(bytes);
    // The rule parser trims blanks at the end of a value.
    glob.strip_suffix("\\ ").map(|start| format!("{start}?")).unwrap_or(glob)
}

fn escaped(bytes: &[u8]) -> String {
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
    glob
}

#[cfg(test)]
mod tests {
    use super::*;
    use policy::{request, yaml::scalar};
    use rpc::proto::{Exec, Login};
    use testing::{bytes_from, for_seeds, words};

    /// Whether the rule that is drafted from `seen` permits `tried`.
    fn serves_for(seen: &str, tried: &str) -> bool {
        let (seen, tried) = (words(seen), words(tried));
        let DraftArgs { options, args } = draft_args(&seen[0], &seen[1..]);
        let options = options.map(|all| Vec::from_iter(all.iter().map(|one| scalar(one))));
        let options = options.map(|all| format!("options: [{}], ", all.join(", ")));
        let fields = format!("{}args: {}", options.unwrap_or_default(), scalar(&args));
        let rules = format!("version: 2\nrules: [{{action: allow, match: {{{fields}}}}}]");
        let command = [b"/", &tried[0][..]].concat();
        let exec = Exec { command, args: tried[1..].into(), ..Exec::default() };
        let login = &Login::default();
        let request = request::CommandRequest::of(login, &exec);
        request.judge(&request::parse(&rules).unwrap(), &Default::default(), false).verdict.allows()
    }

    #[test]
    fn dates_numbers_names_and_logs_are_generalised_and_nothing_else() {
        #[rustfmt::skip]
        let cases = [
            ("tail -n 3 /var/log/dpkg.log", "tail -n50 /var/log/a.log", "tail -n 3 /var/log/btmp"),
            ("tail --lines=3 /etc/hosts.allow", "tail -n 9 /etc/hosts.allow", "tail /etc/hosts.deny"),
            ("journalctl -xeu ssh -n20", "journalctl -fu cron --since today", "journalctl --rotate"),
            ("journalctl --vacuum-time=7d", "journalctl --vacuum-time=14d", "journalctl --flush"),
            ("systemctl is-active cron", "systemctl is-active ssh", "systemctl stop cron"),
            ("systemctl restart cron", "systemctl -q restart cron", "systemctl restart ssh"),
            ("systemctl edit cron", "systemctl edit cron", "systemctl edit ssh"),
            ("kill -HUP 4711", "kill -HUP 12", "kill -9 4711"),
            ("cp /tmp/tmp.a8Zk1q /etc/motd", "cp /tmp/tmp.Xb /etc/motd", "cp /tmp/x /etc/motd"),
            ("cp a nginx.conf.bak-20261222", "cp a nginx.conf.bak-20270103", "cp a nginx.conf.bak-2/x"),
            ("pg_dump -f /b/2026-12-22_0915.sql", "pg_dump -f /b/2027-01-03_1800.sql", "pg_dump -f /b/x.sql"),
            ("find /etc -mtime +30", "find /etc -mtime +7", "find /etc -mtime -delete"),
            ("find /etc -mmin -30 -size +10M", "find /etc -mmin -5 -size +200M", "find / -mmin -5 -size +1M"),
            ("ss -tlnp", "ss -tulpn", "ss -K"),
            ("ss -tlnp", "ss -s", "ss -F /etc/shadow"),
            ("docker ps", "docker ps -a", "docker run x"),
            ("chmod 644 /etc/motd", "chmod 644 /etc/motd", "chmod 4755 /etc/motd"),
            ("install -m 644 /a /b", "install -m 644 /a /b", "install -m 4755 /a /b"),
            ("ip link set eth0 up", "ip link set eth0 up", "ip link set eth1 up"),
        ];
        for (seen, similar, different) in cases {
            assert!(serves_for(seen, seen) && serves_for(seen, similar), "{similar}");
            assert!(!serves_for(seen, different), "{different}");
        }
        assert_eq!(word(b"select 1 limit 20"), r"select\ [0-9]\ limit\ [0-9][0-9]");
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
            let rules = request::parse(&text).unwrap();
            let permits = |args: &[Vec<u8>]| {
                let exec = Exec { command: "/c".into(), args: args.into(), ..Exec::default() };
                request::CommandRequest::of(&Login::default(), &exec)
                    .judge(&rules, &Default::default(), false)
                    .verdict
                    .allows()
            };
            assert!(permits(&args), "{pattern}");
            args.push("more".into());
            assert!(!permits(&args), "{pattern}");
        });
    }
}
