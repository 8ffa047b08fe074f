//! Rules and records use the right user, whatever the name service makes of the typed name.

use crate::host::{CONFIG, Host, Ran, SUPPORT, quote};
use serde_json::json;

pub fn with_directory() -> Host {
    let host = Host::bare();
    host.root(&format!(
        "mkdir /usr/local/lib && cc -Wall -Wextra -Werror -shared -fPIC -o /usr/local/lib/libnss_directory.so.2 \
         -Wl,-soname,libnss_directory.so.2 {SUPPORT}/nss_directory.c && ldconfig -X && \
         sed -i 's/^passwd:.*/& directory/' /etc/nsswitch.conf && start-sshd"
    ))
    .ok();
    host.start_daemon("");
    host
}

fn ssh_as(host: &Host, typed: &str, command: &str) -> Ran {
    host.root(&format!("ssh -l {} localhost {}", quote(typed), quote(command)))
}

fn deny_touch(host: &Host, whom: &str) {
    host.set_rules(&format!(
        "default_action: allow\nrules: [{{ match: {{ {whom}, command: /usr/bin/touch }}, action: deny }}]"
    ));
}

#[test]
fn another_spelling_of_a_name_is_the_same_user() {
    let host = host!(with_directory());
    deny_touch(&host, "user: viewer");
    host.write(CONFIG, "[profile]\nmode = 'audit'\nusers.viewer = 'lockdown'");
    for typed in ["VIEWER", "Viewer@corp.example"] {
        ssh_as(&host, typed, "touch /tmp/ran").fails(126, "denied by policy");
        host.record(json!({"event": "session_start", "user": "viewer", "typed_user": typed}));
    }
    assert!(!host.exists("/tmp/ran"));
    assert_eq!(host.root("sessionctl log --user viewer | grep -c prevented").ok(), "2");
}

#[test]
fn a_mapped_name_is_kept_and_has_the_session_groups() {
    let host = host!(with_directory());
    deny_touch(&host, "group: netops");
    for typed in ["alice", "jörg"] {
        ssh_as(&host, typed, "touch /tmp/ran").fails(126, "denied by policy");
        host.record(json!({"event": "session_start", "user": typed, "account": "netop", "group_ids": [61001, 61000], "login_kind": "ssh"}));
    }
    ssh_as(&host, "viewer", "touch /tmp/ran").ok();
    // A deny rule for an account applies to all of its names, but an allow rule does not.
    deny_touch(&host, "user: netop");
    ssh_as(&host, "alice", "touch /tmp/ran").fails(126, "denied by policy");
    host.set_rules("rules: [{match: {user: netop}, action: allow}]");
    ssh_as(&host, "alice", "touch /tmp/ran").fails(126, "denied by policy");
}

#[test]
fn a_second_channel_keeps_the_name_while_the_name_service_is_down() {
    let host = host!(with_directory());
    deny_touch(&host, "user: alice");
    host.root("ssh -fNM -S /run/master alice@localhost >/dev/null 2>&1; touch /run/nss-down").ok();
    host.ssh("-S /run/master alice", "touch /tmp/ran").fails(126, "denied by policy");
    host.record(json!({"event": "session_start", "user": "alice"}));
}

#[test]
fn a_group_that_cannot_be_looked_up_still_restricts() {
    let host = host!(with_directory());
    deny_touch(&host, "group: netops");
    host.write(CONFIG, "[profile]\nmode = 'audit'\ngroups.netops = 'lockdown'\n[[match]]\ngroup = 'netops'\nwritable_dirs = []\nrecording = 'output'");
    host.root("ssh -fNM -S /run/master alice@localhost >/dev/null 2>&1").ok();
    host.root("touch /run/nss-down; sed -i /^netops:/d /etc/group").ok();
    host.ssh("-S /run/master alice", "touch /tmp/ran").fails(126, "denied by policy");
    host.ssh("-S /run/master alice", "echo >/tmp/ran").fails(1, "Read-only");
    host.record(json!({"event": "session_start", "recording": "output"}));
}

#[test]
fn a_login_by_su_has_its_kind_and_its_terminal() {
    let host = host!();
    host.root("su - viewer -c true").ok();
    host.record(json!({"event": "session_start", "login_kind": "su", "port": "su"}));
    let terminal = crate::terminal::Terminal::open(&host, "a", "su - netop");
    terminal.expect("@sandbox:~$");
    terminal.enter("tty >/tmp/tty; exit");
    terminal.expect("ended with 0");
    let port = host.read("/tmp/tty");
    host.record(json!({"user": "netop", "login_kind": "su", "port": port.trim()}));
    // A user's own program is not trusted as a login service, whatever it is called.
    host.by_hand("viewer", "cp /bin/dash ~/login; ~/login -c 'session-wrapper -c true; :'").ok();
    host.record(json!({"user": "viewer", "login_kind": "other"}));
}

#[test]
fn a_match_block_sets_the_shell_of_some_users() {
    let host = host!(with_directory());
    host.write(CONFIG, "[[match]]\ngroup = 'netops'\nshell = '/bin/dash'\n[[match]]\nuser = ['netop', 'viewer']\nshell = '/bin/sh'");
    for (typed, shell) in [("netop", "/bin/dash"), ("alice", "/bin/dash"), ("VIEWER", "/bin/sh")] {
        assert_eq!(ssh_as(&host, typed, "echo $SHELL").ok(), shell, "{typed}");
    }
    assert_eq!(host.by_hand("plain", "session-wrapper -c 'echo $SHELL'").ok(), "/bin/bash");
}
