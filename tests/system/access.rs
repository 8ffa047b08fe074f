//! Rules that depend on the host, the time, the user's reason and the way through sudo.

use crate::host::{CONFIG, Host, RULES};
use serde_json::json;

pub fn set_rules(host: &Host, head: &str, rules: &[&str]) {
    let rules = String::from_iter(rules.iter().map(|rule| format!("  - {{ {rule} }}\n")));
    host.set_rules(&format!("version: 2\n{head}\nrules:\n{rules}"));
    host.root("sessionctl check").ok();
}

#[test]
fn a_rule_applies_on_its_hosts_and_at_its_times() {
    let host = host!();
    let today = host.root("date -u +%a").ok().to_owned();
    let around_now =
        host.root("export TZ=Asia/Tokyo; echo $(date -d -1hour +%R)-$(date -d +1hour +%R)");
    let other_day = host.root("date -ud +3days +%a").ok().to_owned();
    let tomorrow = host.root("date -ud +1day +%a").ok().to_owned();
    for (fields, denial) in [
        ("host: [db*, SandBox]", ""),
        ("host: 'db*'", "no rule lets you run commands as root"),
        ("except: { host: sandbox }", "no rule lets you run commands as root"),
        ("not_before: 2020-01-01, not_after: 2999-01-01 12:00 local", ""),
        ("not_after: 2020-01-01", "it expired after `2020-01-01`, and the time is 20"),
        ("not_before: 2999-01-01", "it begins at `2999-01-01`"),
        (&format!("hours: {today}-{tomorrow}"), ""),
        (&format!("hours: {other_day}"), "its hours are"),
        (&format!("hours: {} Asia/Tokyo", around_now.ok()), ""),
        (&format!("hours: {}", around_now.ok()), "its hours are"),
    ] {
        set_rules(
            &host,
            "",
            &[&format!("match: {{ run_as: root, command: whoami, {fields} }}, action: allow")],
        );
        let ran = host.ssh("netop", "sudo whoami");
        assert!(
            ran.err.contains(denial) && (ran.out == "root\n") == denial.is_empty(),
            "{fields}: {ran:?}"
        );
    }
}

#[test]
fn a_reason_belongs_to_one_login_and_is_recorded() {
    let host = host!();
    set_rules(
        &host,
        "",
        &[r"match: { run_as: root, command: whoami, reason: '~^CHG-\d+' }, action: allow"],
    );
    let mut login = host.login("netop");
    assert!(login.ask("sudo whoami").contains("give one with `sessionctl reason TEXT`"));
    assert_eq!(login.ask("sessionctl reason because"), "");
    assert!(login.ask("sudo whoami").contains("and because does not"));
    assert_eq!(login.ask("sessionctl reason CHG-12 new disk; sudo whoami"), "root");
    host.record(
        json!({"command": "/usr/bin/whoami", "decision": "allow", "reason": "CHG-12 new disk"}),
    );
    host.ssh("netop", "sudo whoami").fails(126, "it needs a reason");
    host.restart_daemon();
    assert!(login.ask(r"sessionctl reason $'a\e[2J'").contains("without control characters"));
    assert!(
        login.ask("session-wrapper --reason=$(printf %0501d)").contains("limited to 500 bytes")
    );
    assert_eq!(login.ask("sudo whoami"), "root");
    assert!(login.ask("session-wrapper --list").contains("with the reason ~^CHG"));
    assert!(login.ask("sessionctl reason ''; sudo whoami").contains("it needs a reason"));
    assert!(login.ask("sessionctl status").contains("denied by policy"));
    host.ssh("plain", "sessionctl reason CHG-1").fails(125, "this is none");
}

const SHELL_RULE: &str =
    "name: shell, action: allow, starts: anything, match: { run_as: root, command: bash";

/// Opens a root shell under a rule with `starts`, and lets that rule expire.
fn root_shell_ends_with_its_rule(host: &Host, mut login: crate::host::Job) {
    let end = host.root("date -ud +8sec +%FT%TZ").ok().to_owned();
    set_rules(host, "", &[&format!("{SHELL_RULE}, not_after: {end} }}")]);
    login.send("exec sudo bash");
    assert_eq!(login.ask("whoami"), "root");
    crate::host::wait_until("the rule has expired", || login.ask("whoami") != "root");
    assert!(
        login
            .ask("whoami")
            .contains("rule `shell` permitted the command that starts it, but it expired")
    );
    assert!(host.root("sessionctl check").ok().contains("rule `shell` has expired"));
}

#[test]
fn what_starts_permits_ends_with_the_time_or_the_reason() {
    let host = host!();
    root_shell_ends_with_its_rule(&host, host.login("netop"));

    let list = "name: list, action: allow, starts: [whoami], match: { run_as: root, command: bash, reason: 'CHG-*' }";
    let inner = "match: { run_as: root, command: dash }, action: allow, starts: [uname]";
    let wrapper = "match: { run_as: root, command: session-wrapper }, action: allow";
    set_rules(&host, "", &[list, inner, wrapper]);
    let mut login = host.login("netop");
    login.ask("sessionctl reason CHG-1");
    login.send("exec sudo bash");
    login.ask(":");
    login.send("exec dash");
    assert_eq!(login.ask("whoami"), "root");
    assert!(login.ask("session-wrapper --reason=lunch; whoami").contains("it needs a reason"));
    assert_eq!(login.ask("session-wrapper --reason=CHG-2; whoami"), "root");
    set_rules(&host, "", &[inner]);
    assert!(login.ask("whoami").contains("it has been changed or removed"));
}

#[test]
fn the_audit_profile_records_the_reason_with_its_verdict() {
    let host = host!();
    host.write(CONFIG, "[profile]\nmode = 'audit'");
    set_rules(&host, "", &["match: { command: [date, whoami], reason: '*' }, action: allow"]);
    host.ssh("netop", "date; sessionctl reason now; whoami").ok();
    host.record(json!({"command": "/usr/bin/date", "outcome": "would_deny", "reason": null}));
    host.record(json!({"command": "/usr/bin/whoami", "decision": "allow", "reason": "now"}));
}

#[test]
fn tests_and_explain_set_the_host_the_time_and_the_reason() {
    let host = host!(Host::bare());
    let rules = "version: 2
rules:
  - action: allow
    match: { run_as: root, command: whoami, host: 'db*.example.net', hours: Mon-Fri 08:00-18:00, not_after: 2020-12-31, reason: 'CHG-*' }
tests:
  - { run: sudo whoami, host: DB1.example.net, time: 2020-12-31 17:59, reason: CHG-1, expect: allow }
  - { run: sudo whoami, host: db1.example.net, time: 2020-12-31 18:00, reason: CHG-1, expect: deny }
  - { run: sudo whoami, host: db1.example.net, time: 2020-12-31 17:59, expect: deny }
  - { run: sudo whoami, time: 2020-12-31 17:59, reason: CHG-1, expect: deny }
";
    host.write(RULES, rules);
    assert!(host.root("sessionctl check").ok().contains("its 4 tests pass"));
    let explain = |time: &str| {
        let options = format!("--user netop --host db2.example.net --reason CHG-2 --time '{time}'");
        host.root(&format!("sessionctl --json explain {options} -- sudo whoami")).json()["decision"]
            .clone()
    };
    assert_eq!(
        [explain("2020-06-01 10:00 +02:00"), explain("2020-06-01 09:59 +02:00")],
        ["allow", "deny"]
    );

    // A test without a time must not turn the file invalid on the day that its rule expires.
    let timeless = |on: &str| {
        format!("{rules}  - {{ run: sudo whoami, host: {on}, reason: CHG-1, expect: allow }}")
    };
    host.write(RULES, timeless("db1.example.net"));
    assert!(host.root("sessionctl check").ok().contains("fails at present"));
    host.write(RULES, timeless("web1"));
    assert_eq!(host.root("sessionctl check").code, 1);
}

#[test]
fn a_file_wide_env_reaches_the_file_and_what_it_includes() {
    let host = host!();
    host.write(
        "/etc/session-wrapper/role.yaml",
        "env: { MODE: [fast, slow] }\nrules: [{ match: { run_as: root, command: printenv }, action: allow }]",
    );
    set_rules(
        &host,
        "env: [http_proxy]\ninclude: role.yaml",
        &["match: { run_as: root, command: nice }, action: allow, starts: [whoami]"],
    );
    assert_eq!(
        host.ssh("netop", "sudo http_proxy=a MODE=fast printenv http_proxy MODE").ok(),
        "a\nfast"
    );
    assert_eq!(host.ssh("netop", "sudo http_proxy=a nice whoami").ok(), "root");
    for (line, message) in [
        ("sudo MODE=other printenv", "the rule names MODE, but does not permit that value"),
        ("sudo MODE=fast nice", "MODE is set, and the rule does not name that"),
    ] {
        host.ssh("netop", line).fails(1, message);
    }
    set_rules(&host, "env: ['LD_*']", &["action: allow"]);
    assert!(host.root("sessionctl check").ok().contains("lets users set LD_* for every command"));
}

#[test]
fn a_trailing_star_is_explained_by_check_and_by_the_denial() {
    let host = host!();
    set_rules(
        &host,
        "",
        &["name: show, match: { run_as: root, command: echo, args: 'a *' }, action: allow"],
    );
    assert!(host.root("sessionctl check").ok().contains("write `**` for any number"));
    host.ssh("netop", "sudo echo a b c")
        .fails(1, "the last `*` in rule `show` takes one argument, and `**`");
    assert!(!host.ssh("netop", "sudo echo b c").err.contains("**"));
}

#[test]
fn a_temporary_copy_is_checked_with_the_includes_of_its_destination() {
    let host = host!(Host::bare());
    host.root("cp -r /run/project/packaging/roles /etc/session-wrapper").ok();
    let copy = |expect: &str| {
        format!("version: 2\ninclude: roles/base.yaml\ntests: [{{run: ls, expect: {expect}}}]")
    };
    host.write("/root/source", copy("allow"));
    assert!(host.root("sessionctl check --policy /root/source").out.contains("add --installed-as"));
    let check =
        "sessionctl check --policy /root/source --installed-as /etc/session-wrapper/new.yaml";
    assert!(host.root(check).ok().contains("tests pass"));
    host.write("/root/source", copy("deny"));
    assert_eq!(host.root(check).code, 1);
}

#[test]
fn rules_tell_the_command_on_sudos_line_from_its_helpers_and_see_its_group() {
    let host = host!();
    host.write("/etc/sudoers.d/groups", "netop ALL=(ALL:ALL) NOPASSWD: ALL\n");
    set_rules(
        &host,
        "",
        &[
            "match: { by_sudo: true, command: whoami }, action: deny",
            "match: { run_as: [root, '*:adm'], run_as_group: adm, command: id }, action: allow",
            "match: { run_as: '*', command: [nice, whoami, groups, sudoedit], except: { run_as: daemon } }, action: allow, starts: anything",
        ],
    );
    assert_eq!(host.ssh("netop", "sudo nice whoami").ok(), "root");
    assert_eq!(
        host.ssh("netop", "sudo -ng adm id -gn; sudo -u root --group=adm id -gn").ok(),
        "adm\nadm"
    );
    for line in [
        "sudo whoami",
        "sudo id",
        "sudo -g sys id",
        "sudo -Pg adm id",
        "sudo -u root -g adm groups",
        "sudo -u daemon groups",
        "EDITOR=true sudoedit -u '#1' /etc/hosts",
    ] {
        assert!(host.ssh("netop", line).err.contains("denied by policy"), "{line}");
    }
}
