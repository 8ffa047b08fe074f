//! What `sessionctl check` has to say about command rules that load: those that amount to root, and
//! those that lead out of supervision.

use crate::{
    base::{error::Error, text::sanitized},
    command::{kinds, variables::always_loads_code},
    host::{
        accounts,
        paths::{self, PathWalk, naming},
    },
    policy::{Action, Arguments, Glob, MatchMode, Matcher, Rule, Rules, Value, Version},
    rpc::proto::inherited_grant::Starts,
};
use std::{fs::Metadata, os::unix::fs::MetadataExt, path::PathBuf};

pub struct RuleFinding {
    pub what: Error,
    pub remedy: &'static str,
}

/// As root, with a file of the user's choice, these change or show any file.
const FILE_TOOLS: &str = "tee cp mv ln dd install chmod chown chgrp setfacl setcap truncate rm sed tar rsync \
    curl wget scp cat tail head grep zgrep zcat sort cut od xxd strings base diff gzip xz unzip zip sudoedit";
/// As root, these do as they are told unless their arguments are spelled out.
const POWER_TOOLS: &str = "passwd chpasswd usermod useradd gpasswd adduser chsh visudo vipw mount insmod \
    sysctl crontab at make git man ssh docker podman lxc sessionctl pip npm gem";
/// Programs with many uses, and a few that are as good as a root shell.
const WAYS_TO_ROOT: [(&str, &[&str]); 7] = [
    ("ip", &["netns exec x sh", "vrf exec x sh", "-batch x"]),
    (
        "systemctl",
        &["edit cron", "link /tmp/x.service", "enable /tmp/x.service", "set-environment A=b"],
    ),
    ("journalctl", &["--cursor-file=/etc/passwd"]),
    ("tcpdump", &["-z sh", "-w /etc/passwd", "-i lo -w /etc/passwd"]),
    (
        "apt apt-get aptitude dnf yum",
        &["install x", "install ./x.deb", "-o A=b update", "update -o A=b"],
    ),
    ("dpkg rpm", &["-i x", "-i /tmp/x.deb", "--install x"]),
    ("vtysh", &["", "-c start-shell"]),
];
/// With these uses, what they start runs outside any login.
const WAYS_OUT: [(&str, &[&str]); 4] = [
    ("crontab", &["-e", "x", "-"]),
    ("at", &["now", "-f x now"]),
    ("systemd-run", &["--user sh"]),
    ("chsh", &["", "-s /bin/sh"]),
];

pub fn accepts(rule: &Rule, program: &[u8], line: &str) -> bool {
    let words: Vec<Vec<u8>> = line.split_terminator(' ').map(Vec::from).collect();
    let mut args = Arguments::new(&words, b"/");
    args.tool = naming::tool_name(program);
    let (patterns, args) = (rule.matchers("args"), Value::Args(args));
    patterns.is_empty() || patterns.iter().any(|pattern| pattern.accepts(&args, MatchMode::Narrow))
}

fn has_a_way(ways: &[(&str, &[&str])], rule: &Rule, program: &[u8]) -> Option<bool> {
    let (_, lines) = ways.iter().find(|(names, _)| kinds::is_among(program, names))?;
    Some(lines.iter().any(|line| accepts(rule, program, line)))
}

/// Whether the user chooses the last argument freely, be it a file or a command.
fn ends_open(patterns: &[Matcher]) -> bool {
    let is_open = |pattern: &Matcher| match pattern {
        Matcher::Args(glob) => glob
            .words()
            .last()
            .is_some_and(|last| last.is_none_or(|glob| glob.matches(b"/etc/sudoers"))),
        Matcher::Options(options) => ends_open(&options.operands),
        other => other.accepts_text(b"/etc/sudoers"),
    };
    patterns.is_empty() || patterns.iter().any(is_open)
}

/// Each pattern's words but those that follow an option, and so may be its value.
fn operands(patterns: &[Matcher], skipped: usize) -> Vec<Glob> {
    let mut found = Vec::new();
    for pattern in patterns {
        match pattern {
            Matcher::Args(glob) => {
                let mut follows_an_option = false;
                for word in glob.words().skip(skipped) {
                    let Some(word) = word else {
                        found.push(Glob::anything());
                        continue;
                    };
                    if !follows_an_option {
                        found.push(word.clone());
                    }
                    follows_an_option = word.prefix().starts_with(b"-");
                }
            }
            Matcher::Options(options) => found.extend(operands(&options.operands, skipped)),
            _ => {}
        }
    }
    found
}

/// Whether the user chooses a file freely, in any place among the arguments.
fn names_any_file(rule: &Rule, program: &[u8]) -> bool {
    let patterns = rule.matchers("args");
    // What grep looks for is no file, unless it can be an option.
    let has_options = matches!(patterns, [Matcher::Options(_)]);
    let skipped = usize::from(has_options && kinds::is_among(program, "grep zgrep"));
    ends_open(patterns)
        || operands(patterns, skipped).iter().any(|word| word.matches(b"/etc/sudoers"))
}

/// Whether somebody whom the rule names can write to a directory, or everybody can.
fn is_open_to_its_users(rule: &Rule, dir: &Metadata) -> bool {
    let names = |field, names: &[String]| {
        let is_named = |name: &String| {
            rule.matchers(field).iter().any(|pattern| pattern.accepts_text(name.as_bytes()))
        };
        names.iter().any(is_named)
    };
    let is_theirs = || {
        let owner = accounts::name_of(dir.uid());
        names("group", &accounts::groups_of(&owner).unwrap_or_default()) || names("user", &[owner])
    };
    let belongs_to_their_group = || {
        let group = accounts::group_names(&[dir.gid()]).unwrap_or_default();
        let users = rule.matchers("user").iter().filter_map(Matcher::literal);
        let mut groups = users.flat_map(|user| accounts::groups_of(&sanitized(user))).flatten();
        names("group", &group) || groups.any(|theirs| group.contains(&theirs))
    };
    dir.mode() & 0o002 != 0
        || (dir.uid() != 0 && is_theirs())
        || (dir.mode() & 0o020 != 0 && belongs_to_their_group())
}

/// A directory that a wildcard reaches, and in which a user can put a link to any file.
fn place_for_a_link(rule: &Rule) -> Option<PathBuf> {
    const MAX_DIRS: usize = 1000;
    let words = rule.matchers("args");
    operands(words, 0).into_iter().filter(|word| !word.is_literal()).find_map(|word| {
        let prefix = word.prefix();
        let end = prefix.iter().rposition(|byte| *byte == b'/').filter(|_| prefix[0] == b'/')?;
        let mut dirs = vec![paths::from_bytes(&prefix[..=end]).to_owned()];
        for next in 0..MAX_DIRS {
            let dir = dirs.get(next)?.clone();
            if dir.starts_with("/home")
                || dir.metadata().is_ok_and(|found| is_open_to_its_users(rule, &found))
            {
                return Some(dir);
            }
            let entries = dir.read_dir().into_iter().flatten().flatten();
            let below = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            dirs.extend(
                below
                    .map(|entry| entry.path())
                    .filter(|path| paths::to_bytes(path).starts_with(&prefix)),
            );
        }
        None
    })
}

pub fn programs(rule: &Rule) -> impl Iterator<Item = Vec<u8>> {
    let literal = rule.matchers("command").iter().filter_map(Matcher::literal);
    let mut programs: Vec<_> = literal.filter(|program| program.starts_with(b"/")).collect();
    // A bare name that the host lacks stands for a program in each of the system's directories.
    programs.dedup_by(|one, other| paths::basename(one) == paths::basename(other));
    programs.into_iter()
}

pub fn permits_program(rule: &Rule, path: &str) -> bool {
    let (path, patterns) = (std::path::Path::new(path), rule.matchers("command"));
    let command = naming::command_at(path, &PathWalk::new(path));
    rule.action == Action::Allow
        && (patterns.is_empty() || patterns.iter().any(|pattern| pattern.accepts_text(&command)))
}

/// Why a rule that holds for root is as good as a root shell.
fn amounts_to_root(rule: &Rule) -> Option<String> {
    let is_open = ends_open(rule.matchers("args"));
    let has_pattern = rule.matchers("command").iter().any(|pattern| pattern.literal().is_none());
    if (has_pattern || rule.matchers("command").is_empty()) && permits_program(rule, "/bin/bash") {
        return Some("permits a shell, among other programs".into());
    }
    let has_file_tool = programs(rule).any(|program| kinds::is_among(&program, FILE_TOOLS));
    let link_dir = if has_file_tool { place_for_a_link(rule) } else { None };
    for program in programs(rule) {
        let (name, walk) = (sanitized(&program), PathWalk::new(paths::from_bytes(&program)));
        let is_typed_to = (kinds::is_interpreter(&program) || kinds::is_launcher(&program))
            && accepts(rule, &program, "");
        let why = match has_a_way(&WAYS_TO_ROOT, rule, &program) {
            Some(true) => "with arguments that make it run what the user chooses",
            Some(false)
                if kinds::is_among(&program, "dpkg rpm")
                    && rule.matchers("args").iter().any(installs) =>
            {
                "to install packages"
            }
            Some(false) => continue,
            None if crate::command::sudo::is_sudo(&program)
                && !kinds::is_among(&program, "sudoedit") =>
            {
                continue;
            }
            None if kinds::is_interactive(&program) => "which hands out a shell, or opens any file",
            None if is_typed_to
                || (is_open
                    && (kinds::is_interpreter(&program) || kinds::is_launcher(&program))) =>
            {
                "which hands out a shell"
            }
            None if kinds::is_among(&program, FILE_TOOLS) && names_any_file(rule, &program) => {
                "on any file"
            }
            None if kinds::is_among(&program, FILE_TOOLS) && link_dir.is_some() => {
                let dir = sanitized(paths::to_bytes(link_dir.as_deref()?));
                return Some(format!(
                    "permits {name} in {dir}, where a user can put a link to any file"
                ));
            }
            None if is_open && kinds::is_among(&program, POWER_TOOLS) => "with any arguments",
            None if walk.metadata().is_some()
                && walk.check_only_changeable_by(paths::is_root).is_err() =>
            {
                "which others than root can change"
            }
            None => continue,
        };
        return Some(format!(
            "permits {name}{} {why}",
            if why.starts_with("which") { "," } else { "" }
        ));
    }
    let [Matcher::Variables(named)] = rule.matchers("env") else { return None };
    let mut names = named
        .variables
        .iter()
        .map(|(name, values)| (name, values.iter().any(|value| value.literal().is_none())));
    let loading = names.find(|(name, is_open)| {
        *is_open && (always_loads_code(&name.prefix()) || name.matches(b"LD_PRELOAD"))
    });
    loading.map(|(name, _)| format!("lets the user set {}, which loads code", name.to_pattern()))
}

/// `dpkg -i /srv/*.deb` runs whatever somebody puts there.
fn installs(pattern: &Matcher) -> bool {
    match pattern {
        Matcher::Args(glob) => {
            glob.first_word() == b"-i"
                && glob.words().any(|word| word.is_none_or(|glob| !glob.is_literal()))
        }
        Matcher::Options(options) => {
            options.written.iter().any(|option| option == "-i" || option == "--install")
        }
        _ => false,
    }
}

pub fn about(rule: &Rule, what: impl std::fmt::Display) -> Error {
    rule.locate(error!("rule `{}` {what}", rule.name))
}

/// What does not hold as it seems to.
pub fn warnings(rules: &Rules) -> Vec<RuleFinding> {
    let (policy, mut remarks) = (&rules.policy, Vec::new());
    let reaches_others = policy
        .rules
        .iter()
        .any(|rule| ["/usr/bin/sudo", "/usr/bin/su"].iter().any(|way| permits_program(rule, way)));
    let has_covers = policy
        .rules
        .iter()
        .any(|rule| rule.starts.as_ref().is_some_and(|starts| starts.what != Starts::Nothing));
    for rule in &policy.rules {
        let mut remark =
            |what: String, remedy| remarks.push(RuleFinding { what: about(rule, what), remedy });
        let users = rule.matchers("run_as");
        if rule.action == Action::Deny {
            let exists =
                |program: &Vec<u8>| program.contains(&b':') || paths::from_bytes(program).exists();
            let named: Vec<Vec<u8>> = rule
                .matchers("command")
                .iter()
                .filter_map(Matcher::literal)
                .filter(|program| program.starts_with(b"/"))
                .collect();
            let is_missing = |program: &Vec<u8>| {
                !named.iter().any(|other| {
                    exists(other)
                        && (other == program
                            || (rules.version == Version::Two
                                && paths::basename(other) == paths::basename(program)))
                })
            };
            for program in programs(rule).filter(is_missing) {
                remark(
                    format!("denies {}, which does not exist", sanitized(program)),
                    "check the path with `command -v`",
                );
            }
            if has_covers && rule.permits_any_command() && rule.condition("env").is_none() {
                remark(
                    "denies every command, and so also what `starts` permits".into(),
                    "leave that to `default_action`",
                );
            }
            continue;
        }
        let holds_for_root = match users {
            [] if programs(rule).any(|program| kinds::is_among(&program, "sudoedit")) => true,
            [] => rules.version == Version::One && reaches_others,
            _ => users.iter().any(|user| user.accepts_text(b"root") || user.accepts_text(b"0")),
        };
        let starts_any_unit = |program: Vec<u8>| {
            kinds::is_among(&program, "systemctl")
                && ["start debug-shell", "restart debug-shell"]
                    .iter()
                    .any(|line| accepts(rule, &program, line))
        };
        if holds_for_root && let Some(why) = amounts_to_root(rule) {
            remark(
                format!("{why}, and so amounts to root"),
                "if that is not meant, choose another program, or narrow its `args`, `options` or `run_as`",
            );
        } else if holds_for_root && programs(rule).any(starts_any_unit) {
            remark("starts any unit, even poweroff.target or debug-shell".into(), "name the units");
        }
        let starts_anything =
            rule.starts.as_ref().is_some_and(|starts| starts.what == Starts::Anything);
        for program in programs(rule) {
            if has_a_way(&WAYS_OUT, rule, &program) == Some(true) {
                remark(
                    format!(
                        "permits {}, by which a user runs commands outside any login",
                        sanitized(&program)
                    ),
                    "narrow its `args`",
                );
            } else if starts_anything && users.is_empty() && kinds::can_start_a_shell(&program) {
                remark(
                    format!(
                        "lets {} start anything, and so permits every command",
                        sanitized(&program)
                    ),
                    "list what it starts",
                );
            }
        }
    }
    remarks
}
