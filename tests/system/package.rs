//! The Debian package, the RPM and the static archive, installed away from the checkout.

use crate::host::Host;
use serde_json::json;

/// Runs `prepare`, and then takes away the project and all that the sandbox has installed.
fn pristine(prepare: &str) -> Host {
    let host = Host::bare();
    host.root(&format!(
        "set -e; start-sshd; {prepare}
        rm -r /etc/session-wrapper /usr/local/bin/*; sed -i /session-wrapper/d /etc/shells; sed -i 's|/usr/local/bin/session-wrapper|/bin/bash|' /etc/passwd
        umount /run/project /run/bin; rm -f /etc/dpkg/dpkg.cfg.d/*
        mkdir -p /run/overlay/usr/{{upper,work}}; mount -t overlay -o lowerdir=/usr,upperdir=/run/overlay/usr/upper,workdir=/run/overlay/usr/work overlay /usr
        rm -f /usr/bin/session-{{wrapper,authd}} /usr/bin/sessionctl /usr/local/bin/session-{{wrapper,authd}} /usr/local/bin/sessionctl"
    )).ok();
    host
}

fn run_the_main_job(host: &Host) {
    assert_eq!(
        host.root("grep -c session-wrapper /etc/passwd /etc/shells").out,
        "/etc/passwd:0\n/etc/shells:1\n"
    );
    host.start_daemon("");
    host.root("sessionctl doctor && sessionctl enable netop").ok();
    let ran = host.ssh("netop", "sudo whoami; chsh");
    ran.fails(126, "/usr/bin/chsh: denied by policy (keep-the-login-shell)");
    assert_eq!(ran.out, "root\n");
    host.record(json!({"command": "/usr/bin/whoami", "user": "netop", "run_as": "root"}));
}

#[track_caller]
fn check_that_the_gate_is_on(host: &Host) {
    host.by_hand("netop", "sudo true").fails(1, "refused by the gate");
    host.by_hand("plain", "sudo true").ok();
}

/// `install` installs a package that has /tmp/doas as its /etc/pam.d/doas.
fn check_that_a_later_package_is_gated(host: &Host, install: &str) {
    host.write("/tmp/doas", "auth sufficient pam_permit.so\naccount sufficient pam_permit.so\n");
    host.root(&format!("set -e; cd /tmp; {install}")).ok();
    assert!(host.read("/etc/pam.d/doas").contains("auth sufficient pam_permit.so"));
    assert_eq!(host.root("sessionctl gate status --json").json()["faults"], json!([]));
}

fn check_that_nobody_is_locked_out(host: &Host, remove: &str) {
    host.root(&format!(
        "echo 'ForceCommand /usr/bin/session-wrapper' >>/etc/ssh/sshd_config; {remove}"
    ))
    .fails(1, "ForceCommand");
    host.root(&format!("sed -i /ForceCommand/d /etc/ssh/sshd_config; {remove}")).ok();
    assert_eq!(
        host.ssh(
            "netop",
            "echo $SHELL; command -v session-wrapper || grep -c session-wrapper /etc/shells"
        )
        .out,
        "/bin/bash\n0\n"
    );
    assert!(!host.records(&json!({"command": "/usr/bin/whoami"})).is_empty());
    host.by_hand("netop", "sudo true").ok();
    assert_eq!(
        host.root(
            "grep -rl session.wrapper /etc/pam.d /usr/share/pam-configs /etc/ssh /etc/polkit-1"
        )
        .out,
        ""
    );
}

#[test]
fn the_debian_package_installs_upgrades_and_is_removed() {
    let host = host!(pristine(
        "for version in 1 2; do DPKG_DEB_COMPRESSOR_LEVEL=1 VERSION=$version OUT_DIR=/tmp /run/project/scripts/build-deb.sh /run/bin; done"
    ));
    host.root("dpkg -i /tmp/session-wrapper_1_*.deb").ok();
    run_the_main_job(&host);
    assert!(
        host.root("man session-wrapper sessionctl-enable session-authd")
            .ok()
            .contains("--fail-policy")
    );
    for (file, text) in [
        ("commands.yaml", "reason: '~^(CHG|INC)-[0-9]+'"),
        ("agent.yaml", "  - name: git-hosting\n"),
        ("config.toml", "Default: /run/tacacs/tacacs.sock\n"),
        ("authd.toml", "dead_time_ms\n"),
    ] {
        let page = host.root(&format!("MANWIDTH=200 man --warnings 5 session-wrapper-{file}"));
        assert!(page.ok().contains(text), "{}", page.out);
        assert_eq!(page.err, "", "{file}");
    }
    assert!(
        host.root(
            "source /usr/share/bash-completion/completions/sessionctl; complete -p sessionctl"
        )
        .ok()
        .contains("_sessionctl")
    );
    assert!(host.exists("/etc/systemd/system/multi-user.target.wants/session-authd.service"));

    let mut login = host.login("netop");
    host.root("echo '  - {match: {command: /bin/date}, action: deny}' >>/etc/session-wrapper/commands.yaml; dpkg -i /tmp/session-wrapper_2_*.deb").ok();
    // As systemd would.
    host.stop_daemon("TERM");
    host.start_daemon("");
    assert!(
        login
            .ask("sudo whoami; date")
            .starts_with("root\nsession-wrapper: /usr/bin/date: denied by policy")
    );
    host.ssh("netop", "date").fails(126, "denied by policy");
    check_that_the_gate_is_on(&host);

    check_that_a_later_package_is_gated(
        &host,
        "install -D doas later/etc/pam.d/doas; mkdir later/DEBIAN
        printf '%s\\n' 'Package: later' 'Version: 1' 'Architecture: all' 'Maintainer: none' 'Description: none' 'Replaces: opendoas' >later/DEBIAN/control
        dpkg-deb -b later later.deb; dpkg -i later.deb",
    );
    check_that_nobody_is_locked_out(&host, "dpkg --purge session-wrapper");
}

#[test]
fn the_rpm_installs_upgrades_and_is_removed() {
    let host = host!(pristine(
        "for version in 1 2; do VERSION=$version OUT_DIR=/tmp /run/project/scripts/build-rpm.sh /run/bin; done"
    ));
    // rpm's database knows none of Debian's packages.
    host.root("rpm --nodeps -i /tmp/session-wrapper-1-1.*.rpm && rpm --nodeps -V session-wrapper")
        .ok();
    run_the_main_job(&host);
    check_that_the_gate_is_on(&host);
    let enabled_units =
        || host.root("cd /etc/systemd/system/multi-user.target.wants; ls | grep ^session-").out;
    assert_eq!(enabled_units(), "session-authd.service\nsession-kernel.service\n");
    assert!(host.exists("/usr/lib/systemd/system/session-archive.service"));

    let mut login = host.login("netop");
    host.root("echo '  - {match: {command: /bin/date}, action: deny}' >>/etc/session-wrapper/commands.yaml; rpm --nodeps -U /tmp/session-wrapper-2-1.*.rpm").ok();
    assert_eq!(host.root("rpm -q --qf '%{version}' session-wrapper").ok(), "2");
    host.restart_daemon();
    assert!(
        login.ask("sudo whoami; date").starts_with("root\nsession-wrapper: /usr/bin/date: denied")
    );
    host.ssh("netop", "date").fails(126, "denied by policy");
    check_that_the_gate_is_on(&host);

    check_that_a_later_package_is_gated(
        &host,
        "printf '%s\\n' 'Name: later' 'Version: 1' 'Release: 1' 'Summary: none' 'License: none' 'BuildArch: noarch' %description none \\
            %install 'install -D -m 644 /tmp/doas %{buildroot}/etc/pam.d/doas' %files /etc/pam.d/doas >later.spec
        rpmbuild --quiet -bb --define '_topdir /tmp/top' later.spec; rpm --nodeps -i top/RPMS/noarch/*.rpm",
    );
    check_that_nobody_is_locked_out(&host, "rpm -e session-wrapper");
    assert_eq!(enabled_units(), "");
    assert!(host.read("/etc/session-wrapper/commands.yaml.rpmsave").contains("/bin/date"));
}

#[test]
fn the_static_build_installs_without_dpkg_and_does_the_main_job() {
    let archive = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"))
        .with_file_name("session-wrapper-static.tar.gz");
    if !archive.exists() {
        return crate::host::skip("the static archive", "run scripts/build-static.sh");
    }
    let host = host!(pristine("true"));
    host.write("/tmp/archive", std::fs::read(archive).unwrap());
    host.root("cd /root; tar xf /tmp/archive; session-wrapper/scripts/install.sh").ok();
    assert_eq!(host.root("ldd /usr/local/bin/session{-wrapper,-authd,ctl} 2>&1 | grep -cE 'statically linked|not a dynamic'").ok(), "3");
    run_the_main_job(&host);
    check_that_the_gate_is_on(&host);
    host.root("sessionctl gate off; /root/session-wrapper/scripts/install.sh").ok();
    host.by_hand("netop", "sudo true").ok();
    host.root("sessionctl gate on").ok();
    let man_pages = || host.root("find /usr/local/share/man -name 'session*'").out;
    assert!(man_pages().contains("man5/session-wrapper-commands.yaml.5"));
    check_that_nobody_is_locked_out(&host, "/root/session-wrapper/scripts/install.sh --uninstall");
    assert_eq!(man_pages(), "");
}

/// The sandbox has no systemd, so this script starts the daemon for Ansible's `service`.
const INIT_SCRIPT: &str = "#!/bin/sh
case $1 in
start)
    setsid session-authd </dev/null >/var/log/authd.log 2>&1 &
    until sessionctl status >/dev/null 2>&1; do sleep 0.05; done ;;
status) sessionctl status >/dev/null 2>&1 && echo running || exit 3 ;;
esac
";

#[test]
fn the_ansible_example_sets_a_host_up_and_its_second_run_changes_nothing() {
    let host = host!(pristine(
        "DPKG_DEB_COMPRESSOR_LEVEL=1 OUT_DIR=/tmp /run/project/scripts/build-deb.sh /run/bin
        mv /tmp/session-wrapper_*.deb /tmp/package.deb; dpkg -x /tmp/package.deb /tmp/unpacked"
    ));
    host.write_program("/etc/init.d/session-authd", INIT_SCRIPT);
    let example = "/tmp/unpacked/usr/share/doc/session-wrapper/examples/ansible";
    let play = |users: &str| {
        let variables = json!({
            "package": "/tmp/package.deb", users: ["netop"], "ansible_python_interpreter": "/usr/bin/python3",
            "ansible_facts": {"service_mgr": "service"},
        });
        host.root(&format!("ansible-playbook -i localhost, -c local {example}/site.yaml -e '{variables}' 2>&1 | cat")).out
    };
    #[track_caller]
    fn check(output: String, changed: u32) {
        assert!(
            output.contains(&format!("changed={changed} ")) && output.contains("failed=0"),
            "{output}"
        );
    }
    check(play("supervised_users"), 6);
    check(play("supervised_users"), 0);
    host.ssh("netop", "ls").ok();
    host.ssh("netop", "chsh").fails(126, "denied by policy");
    check(play("unsupervised_users"), 1);

    host.root(&format!("sed -i 's/expect: approve/expect: allow/' {example}/files/commands.yaml"))
        .ok();
    assert!(play("supervised_users").contains("failed to validate"));
    assert!(host.read(crate::host::RULES).contains("expect: approve"));
}
