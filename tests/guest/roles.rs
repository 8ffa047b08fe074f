//! Roles and audit records under systemd and an older kernel.

use crate::{machine::guest, shared::Machine, terminal::Terminal};
use serde_json::json;

/// Lets the guest's root log in as netop, for a terminal inside the guest.
fn trust_root(guest: &dyn Machine) {
    let script = "cd ~/.ssh; test -e id_ed25519 || ssh-keygen -qt ed25519 -N '' -f id_ed25519
        cat id_ed25519.pub >>~netop/.ssh/authorized_keys
        printf '%s\n' 'StrictHostKeyChecking no' 'KexAlgorithms curve25519-sha256' >config";
    guest.root(script).ok();
}

#[test]
fn the_end_of_each_command_is_recorded() {
    crate::exits::check(&*guest());
}

#[test]
fn outside_its_writable_directories_a_login_changes_nothing() {
    crate::read_only::check(&*guest());
}

#[test]
fn rules_drafted_from_one_day_of_work_serve_for_the_next() {
    let guest = guest();
    trust_root(&*guest);
    crate::admin_work::check(&*guest);
}

#[test]
fn the_helpdesk_reads_the_journal_and_its_pager_opens_nothing_else() {
    let guest = guest();
    trust_root(&*guest);
    guest.set_rules("version: 2\ninclude: [roles/network-operator.yaml, roles/package-maintainer-amounts-to-root.yaml]");
    guest.set_rules("version: 2\nlists: {helpdesk: [netops]}\ninclude: roles/helpdesk.yaml");
    assert_eq!(guest.ssh("netop", "sudo systemctl is-active ssh").ok(), "active");
    guest.ssh("netop", "sudo systemctl restart cron").fails(1, "denied by policy");

    let terminal = Terminal::open(&*guest, "journal", "ssh netop@localhost");
    terminal.expect(":~$");
    terminal.enter("sudo journalctl -b");
    terminal.expect("lines 1-");
    guest.record(json!({"command": "/usr/bin/less", "run_as": "root", "decision": "allow"}));
    // No rule sees a pager open a file. systemd itself puts this pager in secure mode.
    terminal.tmux("send-keys : e");
    terminal.expect("Command not available");
    terminal.tmux("kill-server");
}
