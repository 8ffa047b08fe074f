//! `writable_dirs` and `trusted_dirs`, which the kernel enforces.

use crate::{host::CONFIG, shared::Machine, terminal::Terminal};

const READ_ONLY: &str = "[[match]]\nuser = 'netop'\nwritable_dirs = ['/tmp/scratch']";

#[test]
fn outside_its_writable_directories_a_login_changes_nothing() {
    crate::read_only::check(&host!());
}

#[test]
fn a_read_only_login_keeps_its_terminals_its_agent_and_sudo() {
    let host = host!();
    host.root("install -d -o netop /tmp/scratch; echo 'Defaults use_pty' >/etc/sudoers.d/pty").ok();
    for recording in ["off", "all"] {
        host.write(CONFIG, format!("recording = '{recording}'\n{READ_ONLY}"));
        let terminal = Terminal::login(&host, recording, "netop");
        terminal.enter(
            "echo a-$? >/dev/tty; echo b-$? >$(tty); echo >/dev/null; echo c-$? >/dev/stdout",
        );
        terminal.expect("a-0\nb-0\nc-0");
        terminal.enter("sudo head -c 5 /etc/shadow; echo $?");
        terminal.expect("root:0");
        terminal.enter("tmux -S /tmp/scratch/tmux new 'echo in-tmux-$?; read'");
        terminal.expect("in-tmux-0\n");
        terminal.tmux("kill-server");
        host.root("tmux -S /tmp/scratch/tmux kill-server").ok();
    }
    let onward = "eval $(ssh-agent) >/dev/null; ssh-add -q; ssh -A netop@localhost ssh plain@localhost whoami";
    assert_eq!(host.root(onward).ok(), "plain");
    // Others are not restricted, and the host has none of the login's mounts.
    host.ssh("viewer", "echo >file").ok();
    host.root("! grep scratch /proc/self/mounts").ok();
}

#[test]
fn a_packaged_role_holds_in_a_read_only_login() {
    let host = host!();
    host.root("cp -r /run/project/packaging/roles /etc/session-wrapper").ok();
    host.set_rules("version: 2\nlists: {helpdesk: [netops]}\ninclude: roles/helpdesk.yaml");
    host.write(CONFIG, "[[match]]\ngroup = 'netops'\nwritable_dirs = ['/home/netop']");
    host.ssh("netop", "sudo tail -n 1 /var/log/sshd.log >copy && zgrep -c . copy").ok();
    host.ssh("netop", "echo >/tmp/file").fails(1, "Read-only file system");
    host.ssh("netop", "sudo sh").fails(1, "denied by policy");
}

#[test]
fn writable_dirs_follows_no_link_and_holds_for_a_later_mount() {
    let host = host!();
    host.root("ln -s /home /tmp/scratch; mount --make-rshared /").ok();
    host.write(CONFIG, READ_ONLY);
    let report = host.root("sessionctl check").out;
    assert!(
        report.contains("/tmp/scratch stays read-only, since it is a link to /home"),
        "{report}"
    );
    let mut login = host.login("netop");
    assert!(login.ask("echo >/tmp/scratch/netop/file").contains("Read-only"));
    host.root("mount -t tmpfs tmpfs /mnt; echo >/mnt/later").ok();
    assert!(login.ask("cat /mnt/later && echo >/mnt/file").contains("Permission denied"));

    host.write(CONFIG, "writable_dirs = []\n[[match]]\nuser = 'netop'\nwritable_dirs = ['/']");
    host.ssh("netop", "echo >file").ok();
    host.ssh("viewer", "echo >file").fails(1, "Read-only");
    host.root("probe without landlock session-wrapper --user viewer -- true")
        .fails(125, "writable_dirs needs the Landlock of Linux 5.19");
    assert!(
        host.root("probe without landlock sessionctl doctor").out.contains("remove writable_dirs")
    );
}

/// Builds a package with each kind of maintainer script, and a hook as kernel packages have.
fn build_package(host: &dyn Machine) {
    host.root(
        r#"set -e; mkdir -p /tmp/one/{DEBIAN,etc/one.d}; cd /tmp/one
        printf 'Package: one\nVersion: 1\nArchitecture: all\nMaintainer: Nobody <nobody@example.net>\nDescription: a test\n' >DEBIAN/control
        for script in DEBIAN/{preinst,postinst,prerm,postrm,config} etc/one.d/hook; do
            printf '#!/bin/sh\nset -e\necho %s >>/tmp/scripts\n' ${script##*/} >$script; chmod 755 $script
        done
        printf 'Template: one/question\nType: boolean\nDescription: a test\n' >DEBIAN/templates
        sed -i '2a . /usr/share/debconf/confmodule' DEBIAN/postinst; echo 'run-parts /etc/one.d' >>DEBIAN/postinst
        dpkg-deb --build /tmp/one"#,
    )
    .ok();
}

#[test]
fn the_documented_trusted_dirs_let_packages_be_installed_and_check_warns_of_less() {
    let host = host!();
    build_package(&host);
    let manual = include_str!("../../docs/profiles.md");
    host.write(CONFIG, manual.lines().find(|line| line.starts_with("trusted_dirs")).unwrap());
    assert!(!host.root("sessionctl check").ok().contains("trusted_dirs"));
    for install in ["dpkg -i", "apt-get -y install"] {
        let sudo = "sudo DEBIAN_FRONTEND=noninteractive";
        let ran = host
            .ssh("netop", &format!("{sudo} {install} /tmp/one.deb && {sudo} apt-get -y purge one"));
        assert!(ran.code == 0 && !ran.err.contains("session-wrapper:"), "{ran:#?}");
        let scripts = host.root("sort -u /tmp/scripts | xargs; rm /tmp/scripts");
        assert_eq!(scripts.ok(), "config hook postinst postrm preinst prerm");
    }
    host.ssh("netop", "cp /bin/true own; ./own").fails(126, "outside the trusted directories");

    host.write(CONFIG, "trusted_dirs = ['/usr']");
    assert!(host.root("sessionctl check").ok().contains("trusted_dirs lacks /var/lib/dpkg"));
    host.ssh("netop", "sudo dpkg -i /tmp/one.deb").fails(1, "outside the trusted directories");
}
