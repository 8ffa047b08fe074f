#[path = "../../command/testing.rs"]
mod execs;

use super::*;
use crate::{
    Rules,
    request::{CommandRequest, parse},
};
use command::{
    delegation::{Delegation, Programs, RuleDelegation, ServerDelegation, SudoLine},
    inheritance::{DecidedBy, ExecDetails},
};
use execs::exec;
use rpc::proto::{Exec, InheritedDelegation, Login};
use testing::words;

const RULES: &str = "version: 2
rules:
  - { name: plain, match: { command: /x }, action: allow }
  - { name: nothing, match: { command: /x }, action: allow, starts: nothing }
  - { name: anything, match: { command: /x }, action: allow, starts: anything, starts_as: _apt }
  - { name: gzip, match: { command: /x }, action: allow, starts: [/opt/gzip] }
  - { name: xz, match: { command: /x }, action: allow, starts: [/opt/xz] }";

#[derive(Clone, Copy)]
enum Decision<'a> {
    /// The name of the rule that permits the exec, and of the user who makes it.
    Local(&'a Rules, &'a str, &'a str),
    Server(AskAbout),
    Supervisor(DecidedBy<'a>),
}

fn by_rule(name: &str, programs: &[&str]) -> Delegation {
    let (programs, also_as) = match programs {
        [] => (Programs::Any, vec!["_apt".into()]),
        _ => (Programs::Listed(programs.iter().map(|glob| glob.to_string()).collect()), Vec::new()),
    };
    let (rule, (uid, limited_by, needs_groups)) = (name.into(), Default::default());
    Delegation::Rule(
        RuleDelegation { rule, programs, uid, also_as, limited_by, needs_groups }.into(),
    )
}

#[test]
fn the_delegation_follows_from_the_parent_delegation_the_exec_and_the_decision() {
    use Decision::*;
    use Delegation::OwnUserAllowlistOnly;
    let (rules, version_1) = (&parse(RULES).unwrap(), &parse("rules: []").unwrap());
    let rule = |name, run_as| Local(rules, name, run_as);
    let (version_1, typed) = (Local(version_1, "", "root"), Server(AskAbout::Typed));
    let [not_asked, outage, pending, recorded_only] =
        [DecidedBy::NotAsked, DecidedBy::Outage, DecidedBy::Pending, DecidedBy::RecordedOnly]
            .map(Supervisor);
    let daemon = |delegation| Supervisor(DecidedBy::Verdict(delegation));
    let (none, nothing) = (&Delegation::None, &Delegation::StartsNothing("nothing".into()));
    let (anything, gzip) = (&by_rule("anything", &[]), &by_rule("gzip", &["/opt/gzip"]));
    let both = &by_rule("xz", &["/opt/gzip", "/opt/xz"]);
    let [each, helpers, shell, sudo_ls] = &[
        ServerDelegation::AskAboutEach,
        ServerDelegation::Helpers,
        ServerDelegation::Sudo(SudoLine::default()),
        ServerDelegation::Sudo(SudoLine { command: Some(words("ls -l")), ..SudoLine::default() }),
    ]
    .map(Delegation::Server);
    for (parent, who, line, decision, child) in [
        // The local rules.
        (none, "self", "", rule("", "u"), &OwnUserAllowlistOnly),
        (anything, "helper", "x", version_1, none),
        (none, "chosen", "x", rule("plain", "root"), &OwnUserAllowlistOnly),
        (none, "chosen", "x", rule("anything", "root"), anything),
        (anything, "helper", "x", rule("plain", "root"), anything),
        (anything, "helper", "x", rule("gzip", "root"), anything),
        (anything, "helper", "x", rule("nothing", "root"), nothing),
        (gzip, "helper", "x", rule("xz", "root"), both),
        (gzip, "helper", "x", rule("anything", "root"), anything),
        // A change of user ends a rule's delegation, unless `starts_as` names that user.
        (anything, "_apt", "x", rule("", "_apt"), anything),
        (gzip, "_apt", "x", rule("", "_apt"), &OwnUserAllowlistOnly),
        (anything, "self", "x", rule("", "u"), &OwnUserAllowlistOnly),
        (anything, "self", "sh", not_asked, &OwnUserAllowlistOnly),
        // A restriction never ends.
        (nothing, "self", "x", rule("anything", "u"), nothing),
        (nothing, "chosen", "x", typed, nothing),
        (nothing, "self", "x", daemon(anything), nothing),
        (nothing, "self", "x", outage, nothing),
        (nothing, "self", "x", recorded_only, nothing),
        // A server that is asked about what is typed.
        (none, "self", "", typed, each),
        (each, "self", "x", typed, helpers),
        (each, "self", "nice x", typed, each),
        (each, "self", "less f", typed, each),
        (each, "self", "sudo -n ls -l", typed, sudo_ls),
        (each, "self", "sudo -s", typed, shell),
        (each, "self", "sudo -p A=1 ls -l", typed, sudo_ls),
        (each, "self", "sudo -g adm A=1 ls -l", typed, sudo_ls),
        (each, "self", "sudo -l ls", typed, each),
        (sudo_ls, "chosen", "ls -l", typed, helpers),
        (shell, "chosen", "bash", typed, each),
        (helpers, "helper", "less", typed, helpers),
        (helpers, "chosen", "sh -c x", typed, each),
        (helpers, "self", "sh -c x", not_asked, helpers),
        (helpers, "self", "bash -euo pipefail", not_asked, each),
        (helpers, "chosen", "sh -c x", outage, each),
        (sudo_ls, "chosen", "ls -l", outage, each),
        (helpers, "self", "x", Server(AskAbout::Everything), none),
        // Neither method uses a delegation from the other.
        (helpers, "helper", "x", rule("", "root"), &OwnUserAllowlistOnly),
        (helpers, "helper", "x", rule("gzip", "root"), gzip),
        (anything, "helper", "nice x", typed, each),
        // The supervisor, before and after it has a verdict.
        (none, "self", "x", daemon(gzip), gzip),
        (gzip, "helper", "x", outage, gzip),
        (gzip, "helper", "x", pending, &Delegation::Pending),
        (&Delegation::Pending, "self", "x", outage, &Delegation::KnownToDaemon),
        (gzip, "helper", "x", recorded_only, &Delegation::KnownToDaemon),
    ] {
        let exec = &exec(who, line);
        let verdict = match decision {
            Local(rules, name, run_as) => {
                let rule = rules.policy.rules.iter().find(|rule| rule.name == name);
                starts::delegation(parent, rules, exec, rule, Some(run_as))
            }
            Server(ask_about) => delegation_by_server(parent, exec, ask_about),
            Supervisor(_) => Delegation::None,
        };
        let by = if let Supervisor(by) = decision { by } else { DecidedBy::Verdict(&verdict) };
        let found = Inheritance::with_delegation(parent.clone()).for_child(
            exec,
            &ExecDetails::default(),
            by,
        );
        assert_eq!(found.delegation, *child, "{parent:?}, then {who} `{line}` by {by:?}");
    }
}

#[test]
fn each_ground_decides_before_the_next() {
    let rules =
        parse("version: 2\nrules: [{name: no, match: {command: /no}, action: deny}]").unwrap();
    let (anything, nothing) = (&by_rule("above", &[]), &Delegation::StartsNothing("strict".into()));
    let (none, root) = (&Delegation::None, |line| exec("helper", line));
    let limited =
        InheritedDelegation { limited_by: vec!["gone".into()], ..anything.to_message().unwrap() };
    let lapsed = &Delegation::from(&limited);
    for (exec, parent, expected) in [
        (Exec { allowlisted: true, ..exec("self", "/no") }, none, "allowlist "),
        (Exec { allowlisted: true, ..root("/no") }, none, "denied no"),
        (Exec { allowlisted: true, ..exec("self", "/x") }, nothing, "denied strict"),
        (Exec { interprets: true, ..root("/no") }, nothing, "local interpreter"),
        (root("/no"), nothing, "denied strict"),
        (root("/no"), anything, "denied no"),
        (root(""), anything, "local "),
        (root("/x"), anything, "local above"),
        (exec("self", "/x"), anything, "denied default_action"),
        (root("/x"), lapsed, "denied default_action"),
        (root("/x"), none, "denied default_action"),
    ] {
        let verdict =
            CommandRequest::of(&Login::default(), &exec).judge(&rules, parent, false).verdict;
        let by = if verdict.allows() { &verdict.source } else { "denied" };
        assert_eq!(format!("{by} {}", verdict.rule), expected, "{exec:?} under {parent:?}");
        assert_eq!(verdict.message.contains("changed or removed"), parent == lapsed);
    }
}
