//! For a command that runs as another user, the rules check the program, its arguments and every
//! variable that the user set.

use crate::{
    denied::LOADER,
    host::{AUTHD_CONFIG, CONFIG, Host, SUPPORT},
    terminal::Terminal,
};
use serde_json::{Value, json};

const VERSION_1: &str = "rules:
  - { match: { command: /usr/bin/tail, args: '-n * /var/log/*' }, action: allow }
  - { match: { command: /usr/bin/less, args: '/var/log/*' }, action: allow }
  - { match: { command: [/usr/bin/sudo, /usr/bin/su, /usr/bin/nice, /usr/local/bin/*] }, action: allow }
";
const VERSION_2: &str = "version: 2
rules:
  - { match: { run_as: root, command: tail, options: ['-n *'], args: '/var/log/*' }, action: allow }
  - { match: { run_as: root, command: less, args: '/var/log/*' }, action: allow }
  - { match: { run_as: root, command: [su, nice, /usr/local/bin/*] }, action: allow, starts: [basename] }
";
const TAIL: &str = "tail -n 1 /var/log/sshd.log";

/// Creates a host where netop has code of their own in each form. Run as root, each makes /tmp/ran.
fn prepared() -> Host {
    let host = Host::running();
    host.write_program("/usr/local/bin/show", "#!/usr/bin/python3\nimport json\nprint('shown')\n");
    host.write_program("/usr/local/bin/report", "#!/bin/bash\nbasename /reported\n");
    host.write_program("/usr/local/bin/my-launcher", "#!/bin/sh\nexec \"$@\"\n");
    host.root(&format!(
        "set -e; echo 'netop ALL=(ALL:ALL) NOPASSWD: ALL' >/etc/sudoers.d/groups; cd /home/netop
        cc -shared -fPIC -o x.so {SUPPORT}/preload.c
        echo 'open(\"/tmp/ran\", \"w\")' >json.py; site=$(HOME=$PWD python3 -m site --user-site || :); mkdir -p $site bin
        cp json.py $site/usercustomize.py; echo ': >/tmp/ran' | tee e >e.sh; ln -s /bin/sh bin/basename
        ln -s /usr/local/bin/show x; chown -Rh netop: ."
    ))
    .ok();
    host
}

/// Each case is a command line, part of the denial message, and fields of the denial's record.
fn ways_round() -> Vec<(String, &'static str, Value)> {
    let shell = |name: &str| json!({"command": name, "run_as": "root", "chosen": true});
    let with = |name: &str| json!({"env": {name: null}, "run_as": "root"});
    let edit = json!({"command": "/usr/bin/sudoedit", "args": ["/etc/shadow"]});
    let editing =
        |how: &str| (format!("SUDO_EDITOR='/bin/sh e' {how}"), "sudoedit: denied", edit.clone());
    let unnamed = |name: &str| json!({"command": format!("unnamed:{name}")});
    vec![
        ("sudo sh -c ': >/tmp/ran'".into(), "as root", shell("/usr/bin/dash")),
        ("sudo -s <e".into(), "as root", shell("/usr/bin/bash")),
        ("sudo -i <e".into(), "as root", shell("/usr/bin/bash")),
        ("sudo bash e".into(), "as root", shell("/usr/bin/bash")),
        ("sudo nice nice sh e".into(), "as root", shell("/usr/bin/dash")),
        ("sudo su -c ': >/tmp/ran'".into(), "as root", shell("/usr/bin/bash")),
        ("sudo my-launcher sh e".into(), "as root", shell("/usr/bin/dash")),
        (
            format!("sudo {LOADER} /bin/sh e"),
            "as root",
            json!({"called": "loader", "args": ["/bin/sh", "e"]}),
        ),
        (
            "sudo -g shadow sh e".into(),
            "as netop:shadow",
            json!({"command": "/usr/bin/dash", "run_as_group": "shadow"}),
        ),
        (
            format!("sudo LD_PRELOAD=$PWD/x.so {TAIL}"),
            "LD_PRELOAD could make it load",
            with("LD_PRELOAD"),
        ),
        (
            format!("LD_PRELOAD=$PWD/x.so sudo env LD_PRELOAD=$PWD/x.so {TAIL}"),
            "as root",
            shell("/usr/bin/env"),
        ),
        (
            format!("sudo my-launcher env LD_PRELOAD=$PWD/x.so {TAIL}"),
            "as root",
            shell("/usr/bin/env"),
        ),
        (
            format!("sudo {LOADER} --preload $PWD/x.so /usr/bin/{TAIL}"),
            "as root",
            json!({"called": "loader"}),
        ),
        ("sudo PYTHONPATH=$PWD show".into(), "PYTHONPATH", with("PYTHONPATH")),
        (
            "PYTHONPATH=$PWD sudo --preserve-env=PYTHONPATH PYTHONPATH=$PWD show".into(),
            "PYTHONPATH",
            with("PYTHONPATH"),
        ),
        ("sudo HOME=$PWD show".into(), "HOME", with("HOME")),
        ("sudo BASH_ENV=e report".into(), "BASH_ENV", with("BASH_ENV")),
        (
            "sudo LESSOPEN='|: >/tmp/ran #%s' less /var/log/sshd.log".into(),
            "LESSOPEN",
            with("LESSOPEN"),
        ),
        (
            "sudo ./x".into(),
            "could be swapped, since /home/netop belongs to netop",
            unnamed("/usr/local/bin/show"),
        ),
        editing("sudo -e /etc/shadow"),
        editing("sudoedit /etc/shadow"),
        editing("sudo -n --ed -u root -- /etc/shadow"),
        editing("sudo sudoedit /etc/shadow"),
        editing("bash -c 'cd /etc; exec -a sudoedit sudo shadow'"),
    ]
}

/// The last record that has `wanted`, where `null` stands for any value.
fn last(host: &Host, wanted: &Value, outcome: &str) -> Option<Value> {
    fn has(found: &Value, wanted: &Value) -> bool {
        match wanted {
            Value::Null => !found.is_null(),
            Value::Object(fields) => fields.iter().all(|(key, value)| has(&found[key], value)),
            _ => found == wanted,
        }
    }
    host.records(&json!({"outcome": outcome})).into_iter().rfind(|record| has(record, wanted))
}

fn check_that_each_is_denied(host: &Host, skip: impl Fn(&str) -> bool, says_why: bool) {
    for (line, why, record) in ways_round().into_iter().filter(|(line, ..)| !skip(line)) {
        let before = last(host, &record, "prevented");
        let ran = host.ssh("netop", &line);
        assert!(
            ran.code != 0 && ran.err.contains("denied by policy") && !host.exists("/tmp/ran"),
            "{line}: {ran:#?}"
        );
        assert!(!says_why || ran.err.contains(why), "{line}: {ran:#?}");
        assert_ne!(last(host, &record, "prevented"), before, "{line}: {ran:#?}");
    }
}

#[test]
fn no_way_round_version_1_rules() {
    let host = host!(prepared());
    host.set_rules(VERSION_1);
    check_that_each_is_denied(&host, |_| false, true);
    // `basename` is the user's link to the shell, which the allowlist has.
    host.root("sed -i 's|basename /reported|basename /home/netop/e|' /usr/local/bin/report").ok();
    let names_it = "{ command: /usr/local/bin/report, env: { PATH: '*' } }";
    host.set_rules(&format!("{VERSION_1}  - {{ match: {names_it}, action: allow }}"));
    host.ssh("netop", "sudo PATH=$PWD/bin /usr/local/bin/report")
        .fails(126, "bin/basename: denied");
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn no_way_round_version_2_rules() {
    let host = host!(prepared());
    host.set_rules(VERSION_2);
    check_that_each_is_denied(&host, |line| line.contains("-g shadow"), true);
    host.ssh("netop", "sudo -g shadow sh e").fails(126, "/usr/bin/sudo: denied");
    assert_eq!(host.ssh("netop", "sudo show; sudo nice report").ok(), "shown\nreported");
}

#[test]
fn no_way_round_the_rules_of_a_server() {
    let host = host!(prepared());
    let _server = host.tacacs_server(4949);
    let all_but = r"^(?!$|/usr/bin/(sudo|su|nice|tail|less) |/usr/local/bin/)";
    host.write("/tmp/tacacs-4949.json", json!({"deny": all_but}).to_string());
    host.write(AUTHD_CONFIG, host.tacacs_table("127.0.0.1:4949"));
    host.restart_daemon();
    host.ssh("netop", &format!("sudo {TAIL}")).ok();
    check_that_each_is_denied(&host, |_| false, false);
    let asked = crate::tacacs::received(&host, 4949, "authorize");
    let fields = json!([
        "service=shell",
        "cmd=/usr/bin/env",
        "cmd-arg=PYTHONPATH=/home/netop",
        "cmd-arg=/usr/local/bin/show"
    ]);
    assert!(asked.iter().any(|request| request["args"] == fields), "{asked:#?}");
}

#[test]
fn under_default_allow_each_runs_and_is_recorded_as_what_it_is() {
    let host = host!(prepared());
    for (line, _, record) in ways_round() {
        let before = last(&host, &record, "permitted");
        let ran = host.ssh("netop", &line);
        assert!(
            !ran.err.contains("session-wrapper") && last(&host, &record, "permitted") != before,
            "{line}: {ran:#?}"
        );
        // Control: the line must leave its trace here, or its denial elsewhere would prove nothing.
        let is_harmless = line == "sudo ./x" || line.contains("cd /etc");
        assert!(is_harmless || host.exists("/tmp/ran"), "{line}: {ran:#?}");
        host.root("rm -f /tmp/ran").ok();
    }
}

#[test]
fn what_a_permitted_program_starts_itself_works_as_before() {
    let host = host!(prepared());
    host.write_program(
        "/usr/local/bin/job",
        "#!/bin/sh\nLD_LIBRARY_PATH=/opt sh -c 'env id -un; echo $DEBIAN_FRONTEND'\n",
    );
    host.write_program("/usr/local/bin/by-env", "#!/usr/bin/env bash\nid -un\n");
    host.write_program("/usr/local/bin/no-first-line", "id -un\n");
    let names_it = "{ command: /usr/local/bin/job, env: { DEBIAN_FRONTEND: '*' } }";
    host.set_rules(&format!("{VERSION_1}  - {{ match: {names_it}, action: allow }}"));
    for (line, out) in [
        ("sudo job", "root"),
        ("sudo DEBIAN_FRONTEND=noninteractive job", "root\nnoninteractive"),
        ("sudo nice -n 1 job", "root"),
        ("cd /usr/local/bin; sudo ./by-env", "root"),
        ("sudo no-first-line", "root"),
        ("sudo -u plain by-env", "plain"),
    ] {
        assert_eq!(host.ssh("netop", line).ok(), out, "{line}");
    }
    host.record(json!({"command": "/usr/bin/dash", "source": "allowlist", "env": {"LD_LIBRARY_PATH": "/opt"}}));
    let job =
        host.record(json!({"command": "/usr/local/bin/job", "env_names": ["DEBIAN_FRONTEND"]}));
    assert!(job["env"].is_null(), "{job}");
}

#[test]
fn a_shell_from_a_pager_counts_as_chosen_by_the_user() {
    let host = host!(prepared());
    host.set_rules(VERSION_1);
    let terminal = Terminal::login(&host, "one", "netop");
    terminal.enter("sudo less /var/log/sshd.log");
    terminal.expect("(END)");
    terminal.enter("!: >/tmp/ran");
    host.record(json!({"command": "/usr/bin/dash", "outcome": "prevented", "run_as": "root"}));
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn in_the_prompt_profile_no_grant_crosses_sudo() {
    let host = host!(prepared());
    host.write_program("/usr/local/bin/steps", "#!/bin/sh\nforbidden /tmp/covered; \"$@\"\n");
    host.write(CONFIG, "profile.mode = 'prompt'");
    host.set_rules("rules: [{match: {command: /usr/local/bin/steps}, action: allow}]");
    host.ssh("netop", "steps sudo sh e").fails(1, "/usr/bin/sh: denied");
    host.ssh("netop", "SUDO_EDITOR='/bin/sh e' steps sudo -e /etc/shadow")
        .fails(126, "sudoedit: denied");
    assert!(host.exists("/tmp/covered") && !host.exists("/tmp/ran"));
}

#[test]
fn a_link_that_keeps_moving_never_gets_a_user_script_run() {
    let host = host!(prepared());
    host.set_rules(&format!(
        "{VERSION_1}  - {{ match: {{ command: /usr/bin/ln }}, action: allow }}"
    ));
    let flip =
        "while :; do ln -sfn /usr/local/bin/show x; ln -sfn json.py x; done >/dev/null 2>&1 &";
    host.ssh(
        "netop",
        &format!("{flip} for i in {{1..200}}; do sudo ./x; done 2>/dev/null; kill $!"),
    )
    .ok();
    assert!(
        !host.exists("/tmp/ran")
            && host.records(&json!({"run_as": "root", "decision": "allow"})).is_empty()
    );
    host.record(json!({"command": "unnamed:/usr/local/bin/show"}));
}

#[test]
fn a_thread_that_rewrites_the_environment_never_wins() {
    let mut host = host!();
    host.timeout *= 4;
    host.set_rules(
        "rules: [{match: {command: [/usr/bin/sudo, /usr/local/bin/probe]}, action: allow}]",
    );
    let race = |tries: u32| {
        host.ssh(
            "netop",
            &format!("sudo probe race-environment {tries} /usr/local/bin/probe lacks-ps0"),
        )
        .json()
    };
    let verified = race(10_000);
    eprintln!("{verified}");
    assert!(verified["denied"] == 0 && verified["permitted"].as_u64() > Some(0), "{verified}");
    host.record(json!({"source": "verify", "env": {"PS0": "x"}}));
    host.write(CONFIG, "verify = false");
    assert!(
        (0..20).any(|_| race(500)["denied"] != 0),
        "the race is never won, so it proves nothing"
    );
}
