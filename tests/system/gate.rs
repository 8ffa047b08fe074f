//! The gate: outside a supervised login, a supervised user gains no privilege through PAM.

use crate::host::{CONFIG, Host, SUPPORT};
use serde_json::json;

const REFUSED: &str = "refused by the gate";
const MODULE: &str = "/usr/local/lib/session-wrapper/pam_session_wrapper.so";
/// Each of these makes /tmp/ran if it gets to be root.
const WAYS_TO_ROOT: [&str; 5] = [
    "/usr/bin/sudo touch /tmp/ran",
    "/usr/local/bin/sudo touch /tmp/ran",
    "doas touch /tmp/ran",
    "echo made-up-password | su -c 'touch /tmp/ran'",
    "SUDO_EDITOR='cp /etc/hosts' /usr/bin/sudo -e /var/edited && touch /tmp/ran && rm /var/edited || test -e /tmp/ran",
];

fn prepared() -> Host {
    let host = Host::running();
    host.install_sudo_rs();
    host.write("/etc/doas.conf", "permit nopass netop\npermit nopass plain\n");
    host.root("echo root:made-up-password | chpasswd").ok();
    host
}

fn with_gate() -> Host {
    let host = prepared();
    host.root("sessionctl gate on").ok();
    host
}

/// Runs each of `WAYS_TO_ROOT` through `run`. Either all must reach root, or none.
#[track_caller]
fn reaches_root(host: &Host, run: impl Fn(&str) -> crate::host::Ran) -> bool {
    let results = WAYS_TO_ROOT.map(|line| {
        let ran = run(line);
        let has_run = host.exists("/tmp/ran");
        host.root("rm -f /tmp/ran /var/edited").ok();
        (has_run, line, ran)
    });
    assert!(results.iter().all(|(has_run, ..)| *has_run == results[0].0), "{results:#?}");
    results[0].0
}

#[track_caller]
fn reaches_root_outside_a_login(host: &Host, user: &str) -> bool {
    reaches_root(host, |line| host.by_hand(user, line))
}

fn pam_files(host: &Host) -> String {
    host.root("grep -r . /etc/pam.d /usr/share/pam-configs | sort").ok().into()
}

#[test]
fn it_refuses_supervised_users_outside_their_logins_and_nobody_else() {
    let host = host!(prepared());
    let before = pam_files(&host);
    assert!(reaches_root_outside_a_login(&host, "netop"));
    assert_eq!(host.root("sessionctl gate status").ok(), "the gate is off");

    assert!(host.root("sessionctl gate on && sessionctl gate on").ok().contains("the gate is on"));
    assert_eq!(host.root("grep -l pam_session_wrapper /etc/pam.d/* | grep -vc common-").out, "0\n");
    assert!(!reaches_root_outside_a_login(&host, "netop"));
    for line in WAYS_TO_ROOT {
        assert!(host.by_hand("netop", line).err.contains(REFUSED), "{line}");
    }
    host.record(json!({"event": "gate", "user": "netop", "command": "/usr/bin/sudo",
        "args": ["touch", "/tmp/ran"], "decision": "deny", "source": "gate"}));
    assert!(host.root("sessionctl log --event gate").ok().contains("/usr/bin/doas touch /tmp/ran"));

    assert!(reaches_root(&host, |line| host.ssh("netop", line)));
    assert!(reaches_root_outside_a_login(&host, "plain"));
    host.root("sudo true && su netop -c true && start-sshd 23 -o UsePAM=yes").ok();
    assert_eq!(host.ssh("-p 23 netop", "sudo id -un").ok(), "root");
    // This is what cron does with a `SHELL` that names the wrapper.
    assert_eq!(host.by_hand("netop", "session-wrapper -c 'sudo id -un'").ok(), "root");
    host.by_hand("netop", "session-wrapper -c 'sudo forbidden /tmp/ran'")
        .fails(1, "denied by policy");

    host.by_hand("plain", "sessionctl gate off").fails(1, "only root");
    host.root("sessionctl gate off && sessionctl gate off").ok();
    assert!(reaches_root_outside_a_login(&host, "netop") && !host.exists(MODULE));
    assert_eq!(pam_files(&host), before);
    host.record(json!({"event": "operator", "action": "gate", "target": "off"}));
}

#[test]
fn it_holds_for_the_members_of_supervised_groups() {
    let host = host!(with_gate());
    host.root("groupadd -U plain supervised").ok();
    assert!(!reaches_root_outside_a_login(&host, "plain"));
    host.write(CONFIG, "supervised_groups = ['staff']");
    assert!(reaches_root_outside_a_login(&host, "plain"));
    // A process's groups can differ from its user's current groups, in either direction.
    let sudo = "--reuid plain --regid plain /usr/bin/sudo true";
    host.root(&format!("setpriv --groups staff {sudo}")).fails(1, REFUSED);
    host.root(&format!("gpasswd -a plain staff; setpriv --clear-groups {sudo}")).fails(1, REFUSED);
    host.root("sessionctl doctor | grep 'other groups or paths' && sessionctl gate on && sessionctl doctor").ok();
}

#[test]
fn code_that_sshd_loads_for_an_rc_file_does_not_become_root() {
    let host = host!(prepared());
    host.set_rules("version: 2\ninclude: /run/project/packaging/roles/base.yaml");
    host.root(&format!(
        "set -e; cd /home/netop; cc -shared -fPIC -DBY_SUDO -o x.so {SUPPORT}/preload.c; mkdir .ssh; : >.ssh/rc
        echo LD_PRELOAD=$PWD/x.so >.pam_environment; chown -R netop: .; start-sshd 23 -o UsePAM=yes"
    ))
    .ok();
    host.ssh("-p 23 netop", "true").ok();
    host.root("rm /tmp/ran && sessionctl gate on").ok();
    assert!(host.ssh("-p 23 netop", "true").err.contains(REFUSED) && !host.exists("/tmp/ran"));

    // With the packaged sshd_config snippet, the user's code does not run outside the login at all.
    host.root("set -e; sessionctl gate off; groupadd -U netop supervised; cp /etc/ssh/authorized_keys ~netop/.ssh
        cat /run/project/packaging/sshd_config.example >>/etc/ssh/sshd_config; start-sshd 24 -o UsePAM=yes").ok();
    host.ssh("-p 24 netop", "true").ok();
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn nothing_that_a_user_passes_to_sudo_or_su_opens_it() {
    let host = host!(with_gate());
    let su = "echo made-up-password | su -c 'touch /tmp/ran'";
    let mut attempts = vec![
        "probe with-marker /usr/bin/sudo touch /tmp/ran".to_owned(),
        "unshare -Ur probe with-marker /usr/bin/sudo touch /tmp/ran".into(),
        "trap '' CHLD; exec /usr/bin/sudo touch /tmp/ran".into(),
        "/usr/bin/sudo touch /tmp/ran <&- >&- 2>&-".into(),
        format!("ulimit -u 1; {su}"),
    ];
    attempts.extend((4..12).map(|limit| format!("ulimit -n {limit}; {su}")));
    attempts.extend((16..64).map(|limit| format!("ulimit -v {}; {su}", limit * 256)));
    // They run side by side, since PAM delays each failure by some seconds.
    let jobs = String::from_iter(attempts.iter().map(|line| format!("({line}) &\n")));
    host.by_hand("netop", &(jobs + "wait"));
    assert!(!host.exists("/tmp/ran"));
    // The imitation is good enough for the wrapper, which then starts no supervisor of its own.
    let marker = "probe with-marker /usr/local/bin/session-wrapper -c 'forbidden /tmp/own'";
    host.by_hand("netop", marker).ok();
    // Unsupervised users keep sudo even if SIGCHLD is ignored, which hides a child's exit status.
    host.by_hand("plain", "trap '' CHLD; exec /usr/bin/sudo true").ok();
}

#[test]
fn a_rescue_user_passes_only_while_no_daemon_answers() {
    let host = host!(with_gate());
    host.root("groupadd -U plain supervised").ok();
    host.write(CONFIG, "rescue_users = ['netop']\nauthorization_timeout_ms = 2000");
    host.by_hand("netop", "sudo true").fails(1, REFUSED);
    host.signal_daemon("STOP");
    host.by_hand("netop", "sudo true").ok();
    host.stop_daemon("KILL");
    host.by_hand("netop", "/usr/bin/sudo id").ok();
    host.by_hand("plain", "sudo true").fails(1, REFUSED);
    host.start_daemon("");
    host.record(json!({"event": "gate", "user": "netop", "args": ["id"], "source": "rescue"}));
    host.record(json!({"event": "gate", "user": "plain", "decision": "deny"}));
}

#[test]
fn a_missing_or_broken_file_neither_opens_it_nor_locks_others_out() {
    let host = host!(with_gate());
    host.root("start-sshd 23 -o UsePAM=yes; useradd -u 61004 -G sudo member; groupadd -U member supervised
        echo 'member ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/member").ok();
    for (damage, repair) in [
        (format!("mv {MODULE} /root/x"), format!("mv /root/x {MODULE}")),
        (
            "mv /usr/local/bin/sessionctl /root/x".into(),
            "mv /root/x /usr/local/bin/sessionctl".into(),
        ),
        (format!("echo 'nonsense' >{CONFIG}"), format!("rm {CONFIG}")),
    ] {
        host.root(&damage).ok();
        assert!(!reaches_root_outside_a_login(&host, "netop"), "{damage}");
        assert_ne!(host.by_hand("member", "sudo true").code, 0, "{damage}");
        assert!(reaches_root_outside_a_login(&host, "plain"), "{damage}");
        host.ssh("-p 23 plain", "sudo su -c true").ok();
        host.root(&repair).ok();
    }
    host.root(&format!("rm {MODULE}; sessionctl doctor | grep '^error.*is missing'")).ok();
}

#[test]
fn where_pam_auth_update_cannot_be_used_it_edits_the_services_own_files() {
    let host = host!(prepared());
    // The first line would let everybody past a gate that came after it.
    host.root("sed -i '/^# here are the per-package modules (the \"Primary\"/a account sufficient pam_permit.so' /etc/pam.d/common-account").ok();
    let before = pam_files(&host);
    host.root("sessionctl gate on && sessionctl gate on").ok();
    assert_eq!(host.root("grep -c pam_session_wrapper /etc/pam.d/sudo").ok(), "2");
    assert!(
        !reaches_root_outside_a_login(&host, "netop")
            && reaches_root_outside_a_login(&host, "plain")
    );

    host.root("sed -i '1a account sufficient pam_permit.so' /etc/pam.d/sudo").ok();
    let status = host.root("sessionctl gate status --json").json();
    assert_eq!((&status["on"], &status["open_services"]), (&json!(true), &json!(["sudo"])));
    host.root("sed -i 2d /etc/pam.d/sudo; sessionctl gate off").ok();
    assert_eq!(pam_files(&host), before);
}

#[test]
fn a_login_with_settings_that_the_user_chose_gains_no_privilege() {
    let host = host!(prepared());
    host.root(
        "groupadd -U plain supervised; touch /etc/session-wrapper/config.toml.dpkg-dist
        start-sshd 23 -o ForceCommand=/usr/local/bin/session-wrapper",
    )
    .ok();
    let with_flags = |flags: &str| {
        let line = format!("exec session-wrapper {flags} -- sudo forbidden /tmp/ran\n");
        host.write("/home/plain/.bashrc", line);
        host.ssh("-p 23 plain", "true")
    };
    with_flags("--profile audit").ok();
    host.root("rm /tmp/ran && sessionctl gate on").ok();
    for flags in [
        "--profile audit",
        "--fail-policy open --service-endpoint /nonexistent",
        "--privilege-level 15",
        "--config /etc/session-wrapper/config.toml.dpkg-dist",
    ] {
        let ran = with_flags(flags);
        assert!(
            ran.err.contains("while the gate is on") && ran.err.contains("no new privileges"),
            "{ran:#?}"
        );
    }
    with_flags("--fail-policy closed --rem-addr 192.0.2.1 --port console")
        .fails(1, "denied by policy");
    assert!(!host.exists("/tmp/ran"));
    let last = host.record(json!({"event": "session_start"}));
    assert_eq!((&last["remote_address"], &last["port"]), (&json!("127.0.0.1"), &json!("ssh")));
    host.write("/home/plain/.bashrc", "");
    assert_eq!(host.ssh("-p 23 plain", "sudo id -un").ok(), "root");
}

#[test]
fn for_a_polkit_helper_that_systemd_starts_it_judges_the_other_end_of_the_socket() {
    let host = host!(with_gate());
    host.root(&format!("cc -o /usr/local/polkit-agent-helper-1 {SUPPORT}/pam_on_a_socket.c -lpam"))
        .ok();
    let _helper = host.server("/usr/local/polkit-agent-helper-1 /run/helper.sock");
    let ask = "python3 -c 'import socket; s = socket.socket(socket.AF_UNIX); s.connect(\"/run/helper.sock\"); print(s.recv(9).decode())'";
    assert_eq!(host.by_hand("netop", ask).ok(), "FAILURE");
    assert_eq!(host.ssh("netop", ask).ok(), "SUCCESS");
    assert_eq!(host.by_hand("plain", ask).ok(), "SUCCESS");
    assert_eq!(host.root(ask).ok(), "SUCCESS");

    host.root("groupadd -U viewer supervised; usermod -s /bin/bash viewer").ok();
    host.write(CONFIG, "nonsense");
    let answers =
        || ["netop", "viewer", "plain"].map(|user| host.by_hand(user, ask).ok() == "SUCCESS");
    assert_eq!(answers(), [false, false, true]);
    // PAM's own lines cannot see who is asking.
    host.root(&format!("rm {CONFIG} {MODULE}")).ok();
    assert_eq!(answers(), [false; 3]);
}

#[test]
fn doctor_and_enable_report_the_ways_to_root_outside_a_login() {
    let host = host!();
    host.root("groupadd -f docker; usermod -aG docker plain; usermod -aG disk netop").ok();
    let (doctor, enable) = (host.root("sessionctl doctor"), host.root("sessionctl enable plain"));
    assert!(doctor.out.contains("PermitUserRC is on") && !enable.out.contains("PermitUserRC"));
    assert_eq!((doctor.code, enable.code), (1, 0));
    let common = ["error   the gate is off", "remove `user_readenv=1`"];
    for (report, group) in
        [(doctor.out, "netop is in the group disk"), (enable.out, "plain is in the group docker")]
    {
        assert!(common.iter().chain([&group]).all(|text| report.contains(text)), "{report}");
    }
    host.root("sessionctl gate on; sed -i s/user_readenv=1// /etc/pam.d/sshd").ok();
    let report = host.root("sessionctl doctor");
    assert!(common.iter().all(|text| !report.ok().contains(text)), "{report:#?}");
    host.root("echo 'Defaults !pam_acct_mgmt' >/etc/sudoers.d/x; sessionctl doctor | grep '^error.*pam_acct_mgmt'").ok();
    host.by_hand("netop", "sudo true").fails(1, REFUSED);
    // The same for a user who is supervised only by their group.
    host.root("sessionctl disable plain; groupadd -U plain supervised; sessionctl doctor | grep '^error.*pam_acct_mgmt.*plain'").ok();
}

#[test]
fn a_supervised_user_cannot_change_their_shell_even_in_a_login_that_denies_nothing() {
    let host = host!(with_gate());
    host.write(CONFIG, "profile.mode = 'audit'");
    host.root("for user in netop plain; do echo $user:made-up-password | chpasswd; done").ok();
    let shell_of =
        |user: &str| host.root(&format!("getent passwd {user} | cut -d: -f7")).ok().to_owned();
    for chsh in ["chsh", "ln -s /usr/bin/chsh sudo; ./sudo"] {
        host.ssh("netop", &format!("{chsh} -s /bin/sh <<<made-up-password")).fails(1, REFUSED);
    }
    assert_eq!(shell_of("netop"), "/usr/local/bin/session-wrapper");
    assert!(!host.root("sessionctl doctor").out.contains("denies chsh"));
    host.ssh("plain", "chsh -s /bin/sh <<<made-up-password").ok();
    host.ssh("netop", "sudo chsh -s /bin/dash viewer").ok();
    assert_eq!([shell_of("plain"), shell_of("viewer")], ["/bin/sh", "/bin/dash"]);
}

#[test]
fn no_resource_limit_passes_for_an_outage() {
    let host = host!(with_gate());
    host.write(CONFIG, "rescue_users = ['netop']");
    // Root may lack the capability to raise a hard limit, as in a container.
    let attempts = "for limit in {4..24}; do prlimit --nofile=$limit:$limit /usr/bin/sudo touch /tmp/ran; done";
    let as_netop = "setpriv --bounding-set -sys_resource --reuid netop --regid netop --init-groups";
    assert!(host.root(&format!("{as_netop} bash -c '{attempts}'")).err.contains(REFUSED));
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn a_service_that_comes_to_bypass_it_is_reported_by_the_daemon() {
    let host = host!(with_gate());
    host.write(
        "/etc/pam.d/doas",
        "auth sufficient pam_permit.so\naccount sufficient pam_permit.so\n",
    );
    host.wait_for("grep 'doas would let a user past the gate' /var/log/authd.log");
    host.root("sessionctl status | grep 'doas would let' && sessionctl status --prometheus | grep 'gate_open_services 1'").ok();
    host.root("sessionctl gate renew").ok();
    host.wait_for("! sessionctl status | grep 'would let'");
    host.by_hand("netop", "doas true").fails(1, REFUSED);
}

#[test]
fn an_upgrade_turns_it_on_unless_an_operator_has_turned_it_off() {
    let host = host!();
    let is_on_after_an_upgrade = || {
        host.root("sessionctl gate renew >&2; sessionctl gate status --json").json()["on"] == true
    };
    assert!(is_on_after_an_upgrade());
    host.root("sessionctl gate off").ok();
    assert!(!is_on_after_an_upgrade());
    // Release 0.3 has left only the record, which rotation then removes.
    host.root("rm /var/lib/session-wrapper/gate-off.v1").ok();
    assert!(!is_on_after_an_upgrade());
    host.root("rm /var/lib/session-wrapper/audit.jsonl").ok();
    assert!(!is_on_after_an_upgrade());
    host.root("sessionctl gate on").ok();
    assert!(is_on_after_an_upgrade());
}
