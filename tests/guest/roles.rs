//! Roles and audit records under systemd and an older kernel.

use crate::{
    host::skip,
    machine::{guest, is_debian_13, is_variant},
    terminal::Terminal,
};
use serde_json::json;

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
    guest.trust_root();
    crate::admin_work::check(&*guest);
}

#[test]
fn the_helpdesk_reads_the_journal_and_its_pager_opens_nothing_else() {
    let guest = guest();
    guest.trust_root();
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

#[test]
fn confined_commands_work_under_the_profiles_of_apparmor() {
    if !is_debian_13() || is_variant("selinux") {
        return skip("AppArmor", "set GUEST_DEBIAN=13");
    }
    let guest = guest();
    guest.root("grep -x 'tcpdump (enforce)' /sys/kernel/security/apparmor/profiles").ok();
    guest.set_rules("version: 2\ninclude: roles/network-operator.yaml");
    guest.root("install -d -g netops -m 750 /var/lib/captures").ok();
    // A full installation has this setting from the package linux-sysctl-defaults.
    guest.root("sysctl net.ipv4.ping_group_range='0 2147483647'").ok();
    let capture = |file: &str| {
        let script = format!("ping -q 127.0.0.1 >&- & sudo tcpdump -ni lo -c 1 -w {file}; kill $!");
        guest.ssh("netop", &script).err
    };
    let said = capture("/var/lib/captures/a.pcap");
    assert!(said.contains("1 packet captured"), "{said}");
    assert!(guest.ssh("netop", "sudo tcpdump -nr /var/lib/captures/a.pcap").ok().contains("ICMP"));
    // AppArmor alone would permit this file.
    assert!(capture("/etc/a.pcap").contains("Permission denied"));
    assert!(guest.ssh("netop", "man ls | cat").ok().contains("list directory contents"));
}
