//! The warnings about allow rules without `confine`.

use super::{
    narrowness,
    permission::Risk,
    rule_queries::{
        RuleFinding, Target, accepts_any, finding, has_open_command, named_programs,
        permits_program,
    },
};
use base::text::sanitized;
use command::variables::always_loads_code;
use host::{
    paths::{self, PathWalk, naming},
    programs::{self, Fact, FileAccess},
};
use policy::{CommandField, CommandRule, Glob, Matcher, Rules, program_facts};
use rpc::proto::inherited_delegation::Starts;

const CONFINE_OR_NARROW: &str = "add `confine` with the directories that it needs; if it has to \
    reach a service instead, spell out its `args` and `options`";

pub fn warnings(rule: &CommandRule, target: Target, rules: &Rules) -> Vec<RuleFinding> {
    let mut found = Vec::new();
    let starts_as_other = rule.starts.as_ref().is_some_and(|starts| !starts.also_as.is_empty());
    match target {
        Target::LoginUser if starts_as_other => found.extend(open_helpers(rule, "another user")),
        Target::LoginUser => {}
        _ => found.extend(as_another_user(rule, target, rules)),
    }
    let starts_anything =
        rule.starts.as_ref().is_some_and(|starts| starts.what == Starts::Anything);
    let has_run_as = rule.condition(CommandField::RunAs).is_some();
    for program in named_programs(rule) {
        let leaves_login = |fact| matches!(fact, Fact::LeavesLoginWith(lines) if accepts_any(rule, &program, lines));
        let name = sanitized(&program);
        if programs::facts(&program).any(leaves_login) {
            let what = format!("permits {name}, by which a user runs commands outside any login");
            found.push(finding(rule, what, "narrow its `args`"));
        } else if starts_anything && !has_run_as && program_facts::can_start_a_shell(&program) {
            let what = format!("lets {name} start anything, and so permits every command");
            found.push(finding(rule, what, "list what it starts"));
        }
    }
    found
}

fn as_another_user(rule: &CommandRule, target: Target, rules: &Rules) -> Vec<RuleFinding> {
    let user = target.name();
    let full_access = |why: &str| {
        let what = match target {
            Target::Root => format!("{why}, and so amounts to root"),
            _ => format!("{why}, and so gives all the rights of {user}"),
        };
        vec![finding(rule, what, CONFINE_OR_NARROW)]
    };
    if has_open_command(rule) && permits_program(rule, "/bin/bash") {
        return full_access("permits a shell, among other programs");
    }
    let mut unknown = Vec::new();
    for program in named_programs(rule) {
        match narrowness::risk(rule, &program, target, rules) {
            Some(Risk::FullAccess(why)) => {
                return full_access(&format!("permits {}{why}", sanitized(&program)));
            }
            Some(Risk::Unknown(why)) => unknown.push((sanitized(&program), why)),
            None => {}
        }
    }
    match open_variable(rule) {
        Some((name, true)) => {
            return full_access(&format!("lets the user set {name}, which loads code"));
        }
        Some((name, false)) => {
            unknown.push(("a command".into(), format!("the user chooses the value of {name}")))
        }
        None => {}
    }
    if has_open_command(rule) {
        unknown.push(("programs".into(), "it does not name them one by one".into()));
    }
    let starts_any_unit = |program: Vec<u8>| {
        programs::facts(&program).any(|fact| matches!(fact, Fact::StartsAnyUnitWith(lines) if accepts_any(rule, &program, lines)))
    };
    let own = if target == Target::Root && named_programs(rule).any(starts_any_unit) {
        let what = "starts any unit, even poweroff.target or debug-shell";
        Some(finding(rule, what, "name the units"))
    } else {
        unknown.first().map(|(program, why)| {
            let what = format!("permits {program} as {user}, and is not known to be narrow: {why}");
            finding(rule, what, CONFINE_OR_NARROW)
        })
    };
    own.into_iter().chain(open_helpers(rule, user)).collect()
}

/// A variable whose value the user chooses, and whether it is known to load code.
fn open_variable(rule: &CommandRule) -> Option<(String, bool)> {
    let [Matcher::Variables(named)] = rule.matchers(CommandField::Env) else { return None };
    let variables = named.variables.iter();
    let open = variables.filter(|(_, values)| values.iter().any(|value| value.literal().is_none()));
    let loads_code = |name: &Glob| always_loads_code(&name.prefix()) || name.matches(b"LD_PRELOAD");
    open.map(|(name, _)| (name.to_pattern(), loads_code(name))).max_by_key(|(_, loads)| *loads)
}

/// Warns if `starts` permits a program that takes commands, since it does so with any arguments.
fn open_helpers(rule: &CommandRule, user: &str) -> Option<RuleFinding> {
    let starts = rule.starts.as_ref()?;
    if starts.what == Starts::Anything {
        let what = format!("lets its command start anything as {user}, even a shell");
        return Some(finding(rule, what, "add `confine`, or list what it starts"));
    }
    let all_have = |fact| {
        !has_open_command(rule) && named_programs(rule).all(|program| programs::has(&program, fact))
    };
    let restricts_pager = all_have(Fact::RestrictsItsPager);
    let takes_commands = |program: &[u8]| {
        let is_pager = program_facts::file_access(program) == Some(FileAccess::Reads);
        let is_own_shell = programs::is_shell(program) && all_have(Fact::BuildsItsShellLines);
        (programs::is_interpreter(program) && !is_own_shell)
            || (programs::has(program, Fact::Interactive) && !(is_pager && restricts_pager))
    };
    let shells = ["/bin/sh", "/bin/bash"]
        .map(|path| naming::identity_at(path.as_ref(), &PathWalk::new(path.as_ref())));
    let mut globs = starts.commands.iter().filter_map(|pattern| Glob::parse(pattern).ok());
    let helper = globs.find_map(|glob| match glob.is_literal() {
        true => Some(glob.prefix()).filter(|program| takes_commands(program)),
        false => shells.iter().find(|shell| glob.matches(shell)).cloned(),
    })?;
    let what = format!(
        "has {} in `starts`, which then runs as {user} with any arguments and any input",
        sanitized(paths::basename(&helper))
    );
    Some(finding(rule, what, "add `confine`, or give that program a rule of its own with `args`"))
}
