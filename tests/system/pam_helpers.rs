//! Programs that PAM starts while sudo or su authenticates need no rule, and cannot be abused. The
//! guest's tests cover Debian 13, whose pam_unix starts such a helper by itself.

use crate::host::{AUTHD_CONFIG, Host};
use serde_json::json;

const CHECK: &str = "/usr/local/bin/second-factor";
const RULES: &str = "version: 2
rules:
  - { match: { run_as: root, command: [whoami, ls] }, action: allow }
  - { match: { command: su }, action: allow }";

fn prepared() -> Host {
    let host = Host::running();
    host.write_program(CHECK, "#!/bin/sh\n/usr/bin/touch /tmp/checked-$1-$PAM_SERVICE\n");
    host.root(&format!(
        "set -e; echo root:made-up-password | chpasswd; for service in sudo su; do
            echo 'account required pam_exec.so quiet seteuid {CHECK} as-root' >>/etc/pam.d/$service
            echo 'account required pam_exec.so quiet {CHECK} as-user' >>/etc/pam.d/$service
        done"
    ))
    .ok();
    host
}

#[test]
fn it_runs_with_no_rule_and_is_recorded() {
    let host = host!(prepared());
    host.set_rules(RULES);
    assert_eq!(host.ssh("netop", "sudo whoami").ok(), "root");
    assert_eq!(host.ssh("netop", &format!("sudo ls {CHECK}")).ok(), CHECK);
    // su has authenticated the user by the time its shell is denied.
    host.ssh("netop", "echo made-up-password | su -c :").fails(126, "/usr/bin/bash: denied");
    assert_eq!(host.root("ls /tmp | grep -c checked-").ok(), "4");
    host.record(json!({"command": CHECK, "args": ["as-root"], "run_as": "root", "source": "pam"}));
    host.record(json!({"command": "/usr/bin/touch", "run_as": "netop", "source": "pam"}));
    host.install_sudo_rs();
    assert_eq!(host.ssh("netop", "sudo whoami").ok(), "root");
}

#[test]
fn no_server_is_asked_about_it() {
    let host = host!(prepared());
    let _server = host.tacacs_server(4949);
    host.write(AUTHD_CONFIG, host.tacacs_table("127.0.0.1:4949"));
    host.restart_daemon();
    assert_eq!(host.ssh("netop", "sudo whoami").ok(), "root");
    let asked = json!(crate::tacacs::received(&host, 4949, "authorize")).to_string();
    assert!(asked.contains("cmd=/usr/bin/whoami") && !asked.contains("second-factor"), "{asked}");
}

#[test]
fn the_user_cannot_run_it_themselves() {
    let host = host!(prepared());
    host.set_rules(RULES);
    let as_pam = "PAM_TYPE=account PAM_SERVICE=sudo";
    let su = "echo made-up-password | env -i";
    for (line, program) in [
        ("sudo /usr/sbin/unix_chkpwd root chkexpiry".into(), "unix_chkpwd"),
        ("env -i /usr/bin/sudo -E /usr/sbin/unix_chkpwd root chkexpiry".into(), "unix_chkpwd"),
        ("env -i /usr/sbin/unix_chkpwd netop chkexpiry".into(), "unix_chkpwd"),
        (
            format!("{su} /usr/bin/su -m -s /usr/sbin/unix_chkpwd root root chkexpiry"),
            "unix_chkpwd",
        ),
        (format!("sudo {as_pam} {CHECK} as-root"), "second-factor"),
        (format!("{as_pam} {CHECK} as-root"), "second-factor"),
    ] {
        let ran = host.ssh("netop", &line);
        assert!(ran.err.contains(&format!("{program}: denied by policy")), "{line}: {ran:#?}");
    }
    // su cannot be told to start the helper as its shell. Here even PAM's own run of it is denied.
    host.root("rm -f /tmp/checked-*").ok();
    for how in [format!("/usr/bin/su -m -s {CHECK}"), format!("SHELL={CHECK} /usr/bin/su -m")] {
        let ran = host.ssh("netop", &format!("{su} {as_pam} {how} root as-root"));
        assert!(ran.code != 0 && !host.exists("/tmp/checked-as-root-sudo"), "{how}: {ran:#?}");
    }
}
