//! What each profile guarantees, and the boundary that the kernel enforces.

use crate::{
    denied::LOADER,
    host::{CONFIG, Host, PROJECT, wait_until},
};
use serde_json::json;

const PROFILES: [&str; 5] = ["audit", "prompt", "session", "lockdown", "smart"];

/// A row of the table in docs/profiles.md, and the command for it. Whatever is to be stopped runs
/// on until it is killed or /tmp/release exists.
const SCENARIOS: [(&str, &str); 9] = [
    ("A denied command, typed", "denied"),
    ("The same under `sudo`", "sudo denied"),
    ("The same from a nested shell", "env sh -c '(exec denied)'"),
    ("A denied helper of a permitted command", "vendor-command"),
    ("A denied interpreter, typed", "python3 /tmp/linger.py"),
    ("A denied interpreter, started by a script", "sh -c 'python3 /tmp/linger.py; :'"),
    ("A program in `deny_binaries`, by a link", "/tmp/link"),
    ("A name in `deny_basenames`, by a relative path", "cd /usr/local; bin/listed-name"),
    ("A program outside `trusted_dirs`", "/tmp/outside"),
];

fn prepared() -> Host {
    let host = Host::running();
    host.write(
        "/tmp/linger.py",
        "import os\nos.execv('/usr/local/bin/probe', ['probe', 'linger'])\n",
    );
    for path in [
        "/usr/local/bin/denied",
        "/usr/local/bin/listed",
        "/usr/local/bin/listed-name",
        "/tmp/outside",
    ] {
        host.write_program(path, "#!/usr/local/bin/probe linger\n");
    }
    host.write_program("/usr/local/bin/vendor-command", "#!/bin/sh\ndenied\n");
    host.root("ln -s /usr/local/bin/listed /tmp/link").ok();
    host.set_rules("default_action: allow\nrules: [{match: {command: [/usr/local/bin/denied, /usr/bin/python3]}, action: deny}]");
    host
}

#[test]
fn each_profile_does_what_the_table_in_the_manual_says() {
    let host = host!(prepared());
    let mut table = String::new();
    for (scenario, command) in SCENARIOS {
        table += &format!("| {scenario} |");
        for profile in PROFILES {
            let lists =
                "deny_binaries = ['/usr/local/bin/listed']\ndeny_basenames = ['listed-name']";
            host.write(CONFIG, format!("trusted_dirs = ['/usr', '/lib', '/bin']\n[profile]\nmode = '{profile}'\n{lists}"));
            host.root("rm -f /tmp/release /tmp/started").ok();
            let mut login = host.login("netop");
            let session = host.root("sessionctl sessions --json").json()[0]["id"].clone();
            login.send(&format!("{command} 2>/dev/null; echo $?"));
            let mut found = None;
            wait_until(&format!("{scenario} is recorded in {profile}"), || {
                let is_it = |record: &serde_json::Value| {
                    record["decision"] == "deny" || record["command"] == "/usr/local/bin/denied"
                };
                found = host.records(&json!({"session": session})).into_iter().find(is_it);
                found.is_some()
            });
            let outcome = match found.unwrap()["outcome"].as_str().unwrap() {
                "would_deny" | "permitted" => "recorded",
                "prevented" => "prevented",
                "killed" => "killed",
                other => panic!("{scenario} in {profile}: {other}"),
            };
            // The record must match what happened: only a denial that was merely logged runs to its
            // end.
            host.write("/tmp/release", "");
            login.line();
            assert_eq!(login.finish(), 0);
            host.wait_for_no_wrapper();
            let progress = host.read("/tmp/started");
            assert_eq!(
                progress.contains("finished"),
                outcome == "recorded",
                "{scenario} in {profile}"
            );
            assert!(outcome != "prevented" || progress.is_empty(), "{scenario} in {profile}");
            table += &format!(" {outcome} |");
        }
        table += "\n";
    }
    let manual = std::fs::read_to_string(format!("{PROJECT}/docs/profiles.md")).unwrap_or_default();
    assert!(manual.contains(&table), "docs/profiles.md should have:\n{table}");
}

#[test]
fn in_prompt_no_way_of_typing_a_command_leaves_it_unchecked() {
    let host = host!();
    host.write(CONFIG, "profile.mode = 'prompt'");
    host.write_program("/usr/local/bin/vendor-command", "#!/bin/bash\n\"$@\"\n");
    host.root("mkfifo -m 666 /tmp/go /tmp/done").ok();
    let orphan = "(read x </tmp/go; forbidden /tmp/ran; echo >/tmp/done) &";
    for command in [
        "env forbidden /tmp/ran",
        "exec forbidden /tmp/ran",
        "(forbidden /tmp/ran; :)",
        "bash -c 'sh -c \"forbidden /tmp/ran\"'",
        "sudo forbidden /tmp/ran",
        "sudo sh -c 'env forbidden /tmp/ran'",
        "nohup nice timeout 100 xargs forbidden /tmp/ran",
        "echo 'forbidden /tmp/ran' | vendor-command bash",
        &format!("({orphan}); echo >/tmp/go; read x </tmp/done"),
        // The child is the shell's, although its parent has become a permitted command.
        &format!("{orphan} exec vendor-command eval 'echo >/tmp/go; read x </tmp/done'"),
    ] {
        let ran = host.ssh("netop", command);
        assert!(
            ran.err.contains("forbidden: denied by policy") && !host.exists("/tmp/ran"),
            "{command}: {ran:#?}"
        );
    }
    // A permitted command's descendants stay permitted, even after it has exited.
    host.ssh("netop", &format!("vendor-command eval '{orphan}'; for i in {{1..1100}}; do id; done; echo >/tmp/go; read x </tmp/done")).ok();
    host.record(
        json!({"command": "/usr/local/bin/forbidden", "decision": "allow", "source": "profile"}),
    );
}

#[test]
fn audit_waits_for_nothing_and_its_verdicts_come_later() {
    let (host, _server) = host!(crate::outage::host_with_slow_verdicts());
    host.root("start-sshd").ok();
    host.write(CONFIG, "authorization_timeout_ms = 3600000\nprofile.mode = 'audit'");
    assert_eq!(host.ssh("netop", "/bin/echo held").ok(), "held");
    host.write("/tmp/release", "");
    host.stop_daemon("TERM");
    host.ssh("netop", "forbidden /tmp/ran").ok();
    host.wait_for_no_wrapper();
    host.start_daemon("");
    host.record(json!({"command": "/usr/local/bin/forbidden", "decision": "deny", "outcome": "would_deny", "source": "tacacs"}));
}

#[test]
fn session_kills_the_children_too_and_says_when_it_came_too_late() {
    let (host, _server) = host!(crate::outage::host_with_slow_verdicts());
    host.root("start-sshd").ok();
    host.write(CONFIG, "authorization_timeout_ms = 200000\nprofile.mode = 'session'");
    host.write_program(
        "/usr/local/bin/forbidden",
        "#!/bin/sh\n[ $2 = quick ] || sh -c 'sleep 1000; :'\n",
    );
    let mut login = host.login("netop");
    assert_eq!(login.ask("forbidden held quick; echo $?"), "0");
    login.send("forbidden held slow 2>&1; echo $?");
    host.wait_for("pgrep -x sleep");
    host.write("/tmp/release", "");
    assert!(login.line().contains("forbidden: killed, denied by policy"));
    assert_eq!(login.line(), "137");
    host.wait_for("! pgrep -x sleep");
    host.record(json!({"args": ["held", "quick"], "decision": "deny", "outcome": "finished"}));
    host.record(json!({"args": ["held", "slow"], "decision": "deny", "outcome": "killed"}));
}

#[test]
fn a_profile_can_be_set_for_a_user_or_a_group() {
    let host = host!();
    host.write(
        CONFIG,
        "[profile]\nmode = 'strict'\ngroups.netops = 'audit'\nusers.viewer = 'lockdown'",
    );
    for (user, profile) in [("netop", "audit"), ("viewer", "lockdown"), ("plain", "session")] {
        host.ssh(user, "exec session-wrapper -c true").ok();
        host.record(json!({"event": "session_start", "user": user, "profile": profile}));
    }
}

#[test]
fn the_deny_lists_hold_by_any_name_and_against_a_race() {
    let host = host!();
    host.root("cd /usr/local/bin; cp /bin/true exit-0; cp /bin/false exit-1; mv forbidden nc.real; ln -s nc.real nc; ln -s $PWD/nc /tmp/link").ok();
    for profile in ["strict", "session", "smart"] {
        host.write(CONFIG, format!("[profile]\nmode = '{profile}'\ndeny_basenames = ['nc']\ndeny_binaries = ['/usr/local/bin/exit-1']"));
        for command in [
            "nc",
            "nc.real",
            "/tmp/link",
            "cd /usr/local/bin; ./nc",
            "unshare -rm sh -c 'mount --bind /tmp/link /bin/ls; ls $0'",
            &format!("{LOADER} /tmp/link"),
        ] {
            host.ssh("netop", &format!("{command} /tmp/ran")).fails(126, "it is on the deny list");
        }
        assert_eq!(
            host.ssh("netop", "probe race 1000 0 /usr/local/bin/exit-0").json()["denied"],
            0
        );
    }
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn nothing_outside_the_trusted_directories_runs() {
    let host = host!();
    host.root("cp /bin/false /tmp/exit-1; ln -s /bin/true /tmp/exit-0; cp /bin/touch /tmp/outside")
        .ok();
    host.write(CONFIG, "trusted_dirs = ['/usr', '/lib', '/bin']");
    for command in [
        "/tmp/outside",
        "sudo sh -c '/tmp/outside $0'",
        "probe memfd /bin/touch",
        &format!("{LOADER} /tmp/outside"),
    ] {
        host.ssh("netop", &format!("{command} /tmp/ran"))
            .fails(126, "outside the trusted directories");
    }
    assert_eq!(host.ssh("netop", "mkdir a b; touch a/f; ln a/f b; sudo id -u").ok(), "0");
    // This is the documented cost of `trusted_dirs`: even root cannot mount.
    host.ssh("netop", "sudo mount -t tmpfs tmpfs /mnt").fails(32, "permission denied");
    // Without verification the supervisor can be fooled, and then it is the kernel that refuses.
    host.write(CONFIG, "trusted_dirs = ['/usr', '/lib', '/bin']\nverify = false");
    assert_eq!(host.ssh("netop", "probe race 3000 0 /tmp/exit-0").json()["denied"], 0);
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn what_the_kernel_cannot_enforce_does_not_start() {
    let host = host!();
    let without = |feature: &str| {
        host.root(&format!("probe without {feature} session-wrapper --user netop -- sh -c '/bin/true && forbidden /tmp/ran'"))
    };
    without("ptrace").fails(125, "ptrace, which is forbidden here");
    host.write(CONFIG, "verify = false");
    without("ptrace").fails(126, "denied by policy");
    host.write(CONFIG, "trusted_dirs = ['/usr']");
    without("landlock").fails(125, "trusted_dirs needs Landlock");
    assert!(
        host.root("probe without landlock probe without ptrace sessionctl doctor")
            .out
            .contains("error   ptrace is forbidden")
    );
}

#[test]
fn check_says_what_strict_means() {
    let host = host!();
    host.write(CONFIG, "# strict\n[profile]\nmode = 'session'\nusers.netop = 'Strict'");
    let report = host.root("sessionctl check").ok().to_owned();
    assert_eq!(report.matches("`strict` is another name for the `session` profile").count(), 1);
    assert!(
        report.contains("config.toml:4: `strict`") && report.contains("write `lockdown`"),
        "{report}"
    );
}
