//! The Debian package and the static archive, installed away from the checkout.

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

    check_that_nobody_is_locked_out(&host, "dpkg --purge session-wrapper");
}

#[test]
#[ignore = "needs scripts/build-static.sh to have run, as it has under scripts/test.sh"]
fn the_static_build_installs_without_dpkg_and_does_the_main_job() {
    let archive = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"))
        .with_file_name("session-wrapper-static.tar.gz");
    let host = host!(pristine("true"));
    host.write("/tmp/archive", std::fs::read(archive).unwrap());
    host.root("cd /root; tar xf /tmp/archive; session-wrapper/scripts/install.sh").ok();
    assert_eq!(host.root("ldd /usr/local/bin/session{-wrapper,-authd,ctl} 2>&1 | grep -cE 'statically linked|not a dynamic'").ok(), "3");
    run_the_main_job(&host);
    check_that_nobody_is_locked_out(&host, "/root/session-wrapper/scripts/install.sh --uninstall");
}
