use super::*;
use crate::{
    base::testing::words,
    policy::{AllowlistScope, command::parse},
    rpc::proto::{Sudo, Variable, variable::Effect},
};

const RULES: &str = "version: 2
rules:
  - { name: plain, match: { command: /x }, action: allow }
  - { name: nothing, match: { command: /x }, action: allow, starts: nothing }
  - { name: anything, match: { command: /x }, action: allow, starts: anything, starts_as: _apt }
  - { name: gzip, match: { command: /x }, action: allow, starts: [/opt/gzip] }
  - { name: xz, match: { command: /x }, action: allow, starts: [/opt/xz] }";

/// `who` is `self`, `helper` (as root), `chosen` (as root, by the user) or `_apt`.
fn exec(who: &str, line: &str) -> Exec {
    let mut args = words(line);
    let command = if args.is_empty() { Vec::new() } else { args.remove(0) };
    let sudo = (command == b"sudo").then(|| Sudo { plain: true, ..Sudo::default() });
    let run_as = Some(match who {
        "self" => 1000,
        "_apt" => 42,
        _ => 0,
    });
    Exec {
        command,
        args,
        sudo,
        run_as,
        as_other: who != "self",
        is_user_chosen: who == "chosen",
        ..Exec::default()
    }
}

fn by_rule(name: &str, programs: &[&str]) -> Delegation {
    let (programs, also_as) = match programs {
        [] => (Programs::Any, vec!["_apt".into()]),
        _ => (Programs::Listed(programs.iter().map(|glob| glob.to_string()).collect()), Vec::new()),
    };
    Delegation::Rule(
        RuleDelegation {
            rule: name.into(),
            programs,
            uid: 0,
            also_as,
            limited_by: Vec::new(),
            needs_groups: Vec::new(),
        }
        .into(),
    )
}

#[test]
fn the_delegation_follows_from_the_parent_delegation_the_exec_and_the_decision() {
    use {DecidedBy::*, Delegation::OwnUserAllowlistOnly};
    let rules = parse(RULES).unwrap();
    let rule = |name: &str, run_as| {
        let rule = rules.policy.rules.iter().find(|rule| rule.name == name);
        Rules { allowlist: AllowlistScope::OwnUser, rule, run_as: Some(run_as) }
    };
    let version_1 = Rules { allowlist: AllowlistScope::AnyUser, rule: None, run_as: None };
    let typed = Server(AskAbout::Typed);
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
        (anything, "self", "sh", NotAsked, &OwnUserAllowlistOnly),
        // A restriction never ends.
        (nothing, "self", "x", rule("anything", "u"), nothing),
        (nothing, "chosen", "x", typed, nothing),
        (nothing, "self", "x", Daemon(anything), nothing),
        (nothing, "self", "x", Outage, nothing),
        (nothing, "self", "x", RecordedOnly, nothing),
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
        (helpers, "self", "sh -c x", NotAsked, helpers),
        (helpers, "self", "bash -euo pipefail", NotAsked, each),
        (helpers, "chosen", "sh -c x", Outage, each),
        (sudo_ls, "chosen", "ls -l", Outage, each),
        (helpers, "self", "x", Server(AskAbout::Everything), none),
        // Neither method uses a delegation from the other.
        (helpers, "helper", "x", rule("", "root"), &OwnUserAllowlistOnly),
        (helpers, "helper", "x", rule("gzip", "root"), gzip),
        (anything, "helper", "nice x", typed, each),
        // The supervisor, before and after it has a verdict.
        (none, "self", "x", Daemon(gzip), gzip),
        (gzip, "helper", "x", Outage, gzip),
        (gzip, "helper", "x", Pending, &Delegation::Pending),
        (&Delegation::Pending, "self", "x", Outage, &Delegation::KnownToDaemon),
        (gzip, "helper", "x", RecordedOnly, &Delegation::KnownToDaemon),
    ] {
        let parent = Inheritance::with_delegation(parent.clone());
        let found =
            parent.for_child(&exec(who, line), &ExecDetails::default(), decision).delegation;
        assert_eq!(found, *child, "{:?}, then {who} `{line}` by {decision:?}", parent.delegation);
    }
}

#[test]
fn the_role_says_who_chooses_what_the_child_starts() {
    use ProgramRole::*;
    let plain = &ExecDetails::default();
    let script = &ExecDetails { runs_a_script: true, ..ExecDetails::default() };
    let pam = &ExecDetails { authenticates: true, ..ExecDetails::default() };
    let long = format!("tail {}", "a".repeat(MAX_ARGUMENT_BYTES + 1));
    for (parent, who, line, details, child) in [
        (Helper, "self", "tail f", plain, Launcher),
        (Launcher, "chosen", "tail f", plain, Command),
        (Launcher, "chosen", &long, plain, Launcher),
        (Launcher, "chosen", "nice tail f", plain, Launcher),
        (Launcher, "chosen", "bash -euo pipefail -c x", plain, Launcher),
        (Launcher, "chosen", "bash /opt/job", script, Command),
        (Command, "helper", "sh -c x", plain, Helper),
        (Command, "helper", "less", plain, Launcher),
        (Launcher, "helper", "unix_chkpwd u", pam, Authentication),
        (Authentication, "self", "logger x", pam, Launcher),
    ] {
        let parent = Inheritance { role: parent, ..Inheritance::default() };
        let found = parent.for_child(&exec(who, line), details, DecidedBy::NotAsked).role;
        assert_eq!(found, child, "{:?}, then {who} `{line:.40}`", parent.role);
    }
}

#[test]
fn in_the_prompt_profile_a_permitted_command_covers_its_helpers() {
    let asked = DecidedBy::Daemon(&Delegation::None);
    let effect = Effect::RedirectsHelpers.into();
    let path = Variable { name: "PATH".into(), by_user: true, effect, ..Variable::default() };
    for (parent, exec, decision, child) in [
        (false, exec("self", "make"), asked, true),
        (false, exec("self", "make"), DecidedBy::NotAsked, false),
        (false, exec("self", "nice make"), asked, false),
        (true, exec("self", "sh -c x"), DecidedBy::NotAsked, true),
        (true, exec("self", "sh"), DecidedBy::NotAsked, false),
        (true, exec("chosen", "sh -c x"), asked, false),
        (false, Exec { env: vec![path], ..exec("chosen", "make") }, asked, false),
    ] {
        let parent = Inheritance { helpers_need_no_verdict: parent, ..Inheritance::default() };
        assert_eq!(
            parent.for_child(&exec, &ExecDetails::default(), decision).helpers_need_no_verdict,
            child,
            "{exec:?}"
        );
    }
}
