//! Giving access for a time and taking it away: `grant`, `revoke`, `kill --user` and `disable`.

use crate::{
    access::set_rules,
    host::{contains, wait_until},
    identity::with_directory,
};
use serde_json::json;

const WHOAMI: &str = "match: { group: dba, run_as: root, command: whoami }, action: allow";
const SHELL: &str =
    "match: { group: dba, run_as: root, command: bash }, action: allow, starts: anything";
const GRANT: &str = "sessionctl grant netop dba --for 2h --reason INC-7";

#[test]
fn a_grant_counts_in_open_logins_until_it_is_revoked_or_ends() {
    let host = host!();
    set_rules(&host, "", &[WHOAMI]);
    let mut login = host.login("netop");
    assert!(login.ask("sudo whoami").contains("denied by policy"));
    host.ssh("plain", &format!("sudo {GRANT}")).ok();
    let operation = |action| json!({"event": "operator", "action": action, "user": "plain", "target": "netop dba", "result": "done"});
    let record = host.record(operation("grant"));
    assert!(record["reason"] == "INC-7" && record["until"].as_str() > record["time"].as_str());
    assert!(host.root("sessionctl log --event operator").ok().contains("| reason INC-7"));
    assert_eq!(login.ask("sudo whoami"), "root");
    assert!(login.ask("session-wrapper --list").contains("whoami"));
    assert!(!host.ssh("viewer", "session-wrapper --list").ok().contains("whoami"));
    assert_eq!(
        host.root("sessionctl explain --json --user netop -- sudo whoami").json()["decision"],
        "allow"
    );

    host.stop_daemon("KILL");
    host.start_daemon("");
    assert_eq!(login.ask("sudo whoami"), "root");
    let listed = json!({"user": "netop", "group": "dba", "granted_by": "plain", "reason": "INC-7"});
    assert!(contains(&host.root("sessionctl grants --json").json()[0], &listed));
    let revoke = "sudo sessionctl revoke netop --reason over --json";
    assert_eq!([0, 1].map(|_| host.ssh("plain", revoke).json()["changed"].clone()), [true, false]);
    assert_eq!(host.record(operation("revoke"))["reason"], "over");
    host.restart_daemon();
    assert!(login.ask("sudo whoami").contains("denied by policy"));

    host.root(GRANT).ok();
    host.root(&GRANT.replace("2h", "1s")).ok();
    wait_until("the grant has ended", || login.ask("sudo whoami") != "root");
    assert_eq!(host.root("sessionctl grants --json").json(), json!([]));
}

#[test]
fn a_grant_is_refused_with_its_cause() {
    let host = host!();
    set_rules(&host, "", &[WHOAMI]);
    for (from, to, code, cause) in [
        ("netop", "nemo", 1, "no user named nemo"),
        ("dba", "dab", 1, "no rule has `group: dab`"),
        ("2h", "91d", 1, "to 90 days"),
        ("2h", "2", 2, "such as 30m"),
        ("INC-7", "' '", 1, "needs a reason"),
        ("INC-7", r"$'\e'", 1, "control characters"),
    ] {
        host.root(&GRANT.replace(from, to)).fails(code, cause);
    }
    for command in [GRANT, "sessionctl grants", "sessionctl revoke netop"] {
        host.by_hand("plain", command).fails(1, "only root");
    }
    host.record(json!({"action": "grant", "target": "netop dab", "result": "failed"}));
    host.root(&format!("{GRANT}; truncate -s 20 /var/lib/session-wrapper/grants.json")).ok();
    host.restart_daemon();
    host.ssh("netop", "sudo whoami").fails(126, "denied by policy");
    assert!(host.read("/var/log/authd.log").contains("grants.json: damaged"));
}

#[test]
fn a_root_shell_ends_with_its_grant() {
    let host = host!();
    set_rules(
        &host,
        "",
        &[SHELL, "match: { run_as: root, command: dash }, action: allow, starts: [uname]"],
    );
    host.root(GRANT).ok();
    let mut login = host.login("netop");
    login.send("exec sudo bash");
    login.ask(":");
    login.send("exec dash");
    assert_eq!(login.ask("whoami"), "root");
    host.root("sessionctl revoke netop dba").ok();
    assert!(
        login
            .ask("whoami")
            .contains("a grant of the group dba permitted the command that starts it")
    );
}

#[test]
fn it_also_ends_with_a_grant_that_only_made_an_exception_to_a_deny_rule() {
    let host = host!();
    let deny = "match: { run_as: root, except: { group: dba } }, action: deny";
    set_rules(
        &host,
        "",
        &[deny, "match: { run_as: root, command: bash }, action: allow, starts: anything"],
    );
    host.root(GRANT).ok();
    let mut login = host.login("netop");
    login.send("exec sudo bash");
    assert_eq!(login.ask("whoami"), "root");
    host.root("sessionctl revoke netop dba").ok();
    assert!(login.ask("whoami").contains("denied by policy"));
}

#[test]
fn disable_names_a_surviving_tmux_and_kill_ends_all_of_a_users_logins() {
    let host = host!(with_directory());
    host.ssh("netop", "tmux new -d 'sleep 1000'").ok();
    let (_mapped, mut other) = (host.login("alice"), host.login("viewer"));
    let sessions = || host.root("sessionctl sessions --json").json().as_array().unwrap().clone();
    let tmux = sessions()[0]["id"].as_str().unwrap().to_owned();
    // The second run changes nothing, but the logins are still there.
    for _ in 0..2 {
        let said = host.root("sessionctl disable netop");
        for part in [&*tmux, "of alice", "`sessionctl kill --user netop` ends them"] {
            assert!(said.ok().contains(part), "{part}: {said:?}");
        }
    }
    assert_eq!(host.root("sessionctl disable netop --json").json()["open_logins"][0], tmux);
    assert_eq!(host.root("sessionctl kill --user alice").ok().lines().count(), 1);
    let _mapped = host.login("alice");
    let ended =
        host.ssh("plain", "sudo sessionctl kill --user netop --reason 'has left' --json").json();
    assert_eq!(ended["ended"].as_array().unwrap().len(), 2);
    host.wait_for("! pgrep -u netop");
    host.record(json!({"action": "kill", "session": tmux, "user": "plain", "reason": "has left"}));
    host.record(
        json!({"action": "kill", "target": "--user netop", "result": "done", "reason": "has left"}),
    );
    assert_eq!(other.ask("whoami"), "viewer");
    assert_eq!(host.root("sessionctl kill --user netop --json").json()["changed"], false);
    host.root("sessionctl kill --user nemo").fails(1, "no user named nemo");
}

#[test]
fn enable_and_disable_say_in_json_whether_anything_changed() {
    let host = host!();
    for (command, users) in [
        ("enable plain", json!(["plain"])),
        ("enable plain", json!([])),
        ("disable plain", json!(["plain"])),
        ("disable plain", json!([])),
        ("disable --all", json!(["netop", "viewer"])),
        ("disable --all", json!([])),
    ] {
        let said = host.root(&format!("sessionctl {command} --json")).json();
        assert!(
            contains(&said, &json!({"changed": users != json!([]), "users": users, "error": null})),
            "{command}: {said}"
        );
    }
    let failed = host.root("sessionctl enable nemo --json");
    failed.fails(1, "no user named nemo");
    let said = serde_json::from_str(&failed.out).unwrap();
    assert!(contains(&said, &json!({"changed": false, "error": "there is no user named nemo"})));
}
