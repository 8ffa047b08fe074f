//! A rule must name each variable that the user sets, unless a stock sudo would have kept it.

use crate::host::{AUTHD_CONFIG, Host};
use serde_json::json;

const VERSION_1: &str = "rules:
  - { match: { command: [/usr/bin/sudo, /usr/bin/nice, /usr/bin/stdbuf, /usr/bin/su, /usr/local/bin/job] }, action: allow }
  - { match: { command: [/usr/bin/env, /bin/bash] }, action: allow }";
const VERSION_2: &str = "version: 2
rules: [{ match: { run_as: root, command: [nice, stdbuf, su, job, env, bash] }, action: allow }]";
const INTERCEPT: &str = "LD_PRELOAD=/usr/libexec/sudo/sudo_intercept.so SUDO_INTERCEPT_FD=0";

/// `job` computes with `SUDO_UID`, and reads a library of shell code through `PATH`.
fn prepared() -> Host {
    let host = Host::running();
    host.write("/usr/local/bin/library.sh", "");
    host.write_program(
        "/usr/local/bin/job",
        "#!/bin/bash\n[[ $SUDO_UID -eq 0 ]]; . library.sh; echo done\n",
    );
    host.write("/home/netop/library.sh", ": >/tmp/ran");
    host
}

/// Each case is a command line, and the variable in it that no rule names.
fn unnamed() -> Vec<(String, &'static str)> {
    let lines = [
        ("sudo 'SUDO_UID=a[$(: >/tmp/ran)]' job", "SUDO_UID"),
        ("SUDO_USER=x sudo --preserve-env=SUDO_USER job", "SUDO_USER"),
        ("sudo SUDO_USER=netop job", "SUDO_USER"),
        (&format!("sudo {INTERCEPT} job"), "LD_PRELOAD"),
        ("sudo SUDO_INTERCEPT_FD=0 job", "SUDO_INTERCEPT_FD"),
        ("sudo HOME=/etc/logrotate.d job", "HOME"),
        ("env -i HOME=/etc/logrotate.d /usr/bin/sudo -E job", "HOME"),
        ("sudo TZ=/any/path job", "TZ"),
        ("sudo LANG=/any/path job", "LANG"),
        ("sudo 'DISPLAY=() { :; }' job", "DISPLAY"),
        ("sudo PATH=$HOME job", "PATH"),
        ("sudo XDG_RUNTIME_DIR=/etc job", "XDG_RUNTIME_DIR"),
        ("sudo NEVER_HEARD_OF=1 job", "NEVER_HEARD_OF"),
        ("sudo env SUDO_UID=7 job", "SUDO_UID"),
        ("sudo nice env SHLVL=7 job", "SHLVL"),
        ("sudo bash -c 'HOME=/etc job'", "HOME"),
        ("sudo bash -c 'OLDPWD=/x job'", "OLDPWD"),
        ("sudo bash -c 'PATH=/tmp:/usr/local/bin job'", "PATH"),
        ("sudo env -S 'PATH=/tmp:/usr/local/bin job'", "PATH"),
        ("KEPT=1 sudo job", "KEPT"),
    ];
    lines.map(|(line, name)| (line.to_owned(), name)).into()
}

const NEED_NO_NAME: [&str; 10] = [
    "sudo job",
    "SITE=1 BY_PAM=1 sudo job",
    "SUDO_USER=x HOME=/tmp TZ=/any/path OTHER=1 sudo job",
    "sudo LANG=C TZ=Europe/Oslo DISPLAY=:0 TERM=vt100 PATH=/usr/local/bin:/usr/bin job",
    "LANG=C sudo --preserve-env=LANG,UNSET job",
    "sudo nice job USER=root",
    "sudo stdbuf -oL job",
    "sudo su -c job",
    "sudo -s job",
    "sudo -i job",
];

/// `covered` is a variable for which the verdict on sudo's line stands.
fn check(host: &Host, covered: &str) {
    // Whatever root's own files set is trusted, whatever its name.
    host.write("/etc/sudo.env", "PYTHONPATH=/opt/site\nSITE=1\n");
    host.write("/etc/security/pam_env.conf", "BY_PAM DEFAULT=1\n");
    host.root("echo session required pam_env.so >>/etc/pam.d/sudo").ok();
    host.write("/root/.profile", "export EDITOR=vi\n");
    host.root("echo 'Defaults env_file=/etc/sudo.env, env_keep+=KEPT' >/etc/sudoers.d/x").ok();
    for line in NEED_NO_NAME {
        assert_eq!(host.ssh("netop", line).ok(), "done", "{line}");
    }
    for (line, name) in unnamed().into_iter().filter(|(_, name)| *name != covered) {
        let ran = host.ssh("netop", &line);
        assert!(ran.err.contains("denied by policy") && ran.out.is_empty(), "{line}: {ran:#?}");
        let record = host.record(json!({"command": "/usr/local/bin/job"}));
        let is_recorded = record["env"][name].is_string() || record["env_names"] == json!([name]);
        assert!(is_recorded && record["decision"] == "deny", "{line}: {record}");
    }
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn under_version_1_rules() {
    let host = host!(prepared());
    host.set_rules(VERSION_1);
    check(&host, "");
}

#[test]
fn under_version_2_rules() {
    let host = host!(prepared());
    host.set_rules(VERSION_2);
    check(&host, "");
    host.set_rules("version: 2\nrules: [{match: {run_as: root, command: job, env: {HOME: /etc}}, action: allow}]");
    assert_eq!(host.ssh("netop", "sudo HOME=/etc job").ok(), "done");
}

#[test]
fn under_the_rules_of_a_server() {
    let host = host!(prepared());
    let _server = host.tacacs_server(4949);
    crate::tacacs::set_policy(&host, json!({"deny": "^/usr/bin/env .*/usr/local/bin/job"}));
    for (ask_about, covered) in [("everything", ""), ("typed", "NEVER_HEARD_OF")] {
        let table = host.tacacs_table("127.0.0.1:4949");
        host.write(AUTHD_CONFIG, format!("tacacs.ask_about = '{ask_about}'\n{table}"));
        host.restart_daemon();
        check(&host, covered);
    }
}

#[test]
fn where_every_command_is_permitted_they_do_their_harm_and_are_recorded() {
    let host = host!(prepared());
    for line in ["sudo 'SUDO_UID=a[$(: >/tmp/ran)]' job", "sudo PATH=$HOME job"] {
        host.ssh("netop", line).ok();
        host.root("rm /tmp/ran").ok();
    }
    host.record(json!({"env": {"SUDO_UID": "a[$(: >/tmp/ran)]"}, "decision": "allow"}));
}

#[test]
fn sudo_rs_cannot_be_made_to_keep_one_under_another_name() {
    let host = host!(prepared());
    host.install_sudo_rs();
    let line =
        "SUDO_UID='a[$(: >/tmp/ran)]==1' sudo '--preserve-env=SUDO_UID=a[$(: >/tmp/ran)]' job";
    host.ssh("plain", line).ok();
    host.root("rm /tmp/ran").ok();
    host.set_rules(VERSION_2);
    host.ssh("netop", line).fails(126, "sudo: denied by policy");
    host.set_rules(VERSION_1.replace("/usr/bin/sudo", "/usr/local/bin/sudo").as_str());
    host.ssh("netop", line).fails(1, "SUDO_UID could make it load");
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn without_secure_path_a_script_does_not_get_user_directories() {
    let host = host!(prepared());
    host.set_rules(VERSION_2);
    host.root("echo 'Defaults !secure_path' >/etc/sudoers.d/x").ok();
    host.ssh("netop", "PATH=$HOME:$PATH sudo job").fails(1, "PATH has a directory that the user");
    host.ssh("netop", "sudo job && PATH=$HOME:$PATH sudo nice").ok();
    host.ssh("netop", "sudo A=1 B=2 job")
        .fails(1, "A is set, and the rule does not name that, nor B");
}

#[test]
fn the_library_that_sudo_itself_preloads_needs_no_name() {
    let host = host!(prepared());
    host.set_rules(VERSION_2);
    host.root("echo 'Defaults log_subcmds, intercept_type=dso' >/etc/sudoers.d/x").ok();
    assert_eq!(host.ssh("netop", "sudo nice job").ok(), "done");
    host.ssh("netop", &format!("sudo {INTERCEPT} job")).fails(1, "LD_PRELOAD could make it load");
}
