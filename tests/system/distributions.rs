//! The programs and settings of Ubuntu and Fedora, and doas.

use crate::host::{AUTHD_CONFIG, CONFIG, Host};
use serde_json::json;

const DENY_TOUCH: &str =
    "version: 2\ndefault_action: allow\nrules: [{match: {command: touch}, action: deny}]";

/// Runs `layout` with a writable /usr/bin, and with the built program in /tmp/coreutils.
fn with_coreutils(kind: &str, layout: &str) -> Host {
    let host = Host::running();
    let built = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(kind);
    let program = std::fs::read(built.join("bin/coreutils"));
    host.write("/tmp/coreutils", program.expect("coreutils is missing; scripts/test.sh builds it"));
    host.root(&format!(
        "set -e; mkdir -p /run/overlay/bin/{{upper,work}}
        mount -t overlay -o lowerdir=/usr/bin,upperdir=/run/overlay/bin/upper,workdir=/run/overlay/bin/work overlay /usr/bin
        {layout}"
    ))
    .ok();
    host
}

/// Checks that each line creates a file for an unsupervised user, and is denied to a supervised one.
#[track_caller]
fn check_that_touch_is_denied(host: &Host, lines: &[&str]) {
    for line in lines {
        host.ssh("plain", &format!("rm -f ran; ({line} ran) && test -e ran")).ok();
    }
    for (rules, config) in [
        ("version: 2\nrules: [{match: {command: [id, env, ln]}, action: allow}]", ""),
        (DENY_TOUCH, ""),
        ("default_action: allow\nrules: []", "[profile]\ndeny_binaries = ['/usr/bin/touch']"),
        ("default_action: allow\nrules: []", "[profile]\ndeny_basenames = ['touch']"),
    ] {
        host.set_rules(rules);
        host.write(CONFIG, config);
        assert_eq!(host.ssh("netop", "env id -un").ok(), "netop");
        for line in lines {
            let ran = host.ssh("netop", &format!("{line} ran"));
            assert!(ran.err.contains("denied"), "{line}, with {rules} {config}: {ran:#?}");
            assert!(!host.exists("/home/netop/ran"), "{line}");
        }
    }
}

fn check_that_an_env_script_runs(host: &Host) {
    host.write(CONFIG, "");
    host.write_program("/usr/local/bin/report", "#!/usr/bin/env perl\nprint $>;");
    host.set_rules("version: 2\nrules: [{match: {command: [report, cat], run_as: [netop, root]}, action: allow}]");
    assert_eq!(host.ssh("netop", "report; echo; sudo report | cat").ok(), "61001\n0");
    host.ssh("netop", "env perl -e 1").fails(126, "denied by policy");
}

#[test]
fn no_tool_of_uutils_runs_under_the_name_of_another() {
    // Ubuntu has a directory of hard links. Other hosts have symbolic links to one file.
    for links in [
        "mkdir -p /usr/local/lib/coreutils; for tool in $tools; do ln coreutils ../lib/coreutils/$tool; ln -sf /usr/local/lib/coreutils/$tool /usr/bin; done",
        "for tool in $tools; do ln -sf $PWD/coreutils /usr/bin/$tool; done",
    ] {
        let host = host!(with_coreutils(
            "uutils",
            &format!(
                "cd /usr/local/bin; install /tmp/coreutils .; tools='id touch env cat'; {links}
                cd /tmp; for name in touch retouch touch.x toolbox; do ln -s /usr/bin/id $name; done
                mkdir other; ln -s /usr/local/bin/coreutils other/touch"
            )
        ));
        check_that_touch_is_denied(
            &host,
            &[
                "exec -a id /usr/bin/touch",
                "exec -a id /tmp/touch",
                "exec -a id coreutils touch",
                "coreutils touch",
                "/tmp/other/touch",
                "/tmp/retouch",
                "/tmp/touch.x",
                "/tmp/toolbox touch",
                "env -a retouch /proc/self/exe",
            ],
        );
        check_that_an_env_script_runs(&host);
    }
}

#[test]
fn the_single_binary_of_gnu_is_judged_as_the_tool_that_it_runs() {
    let host = host!(with_coreutils(
        "gnu-coreutils",
        "install /tmp/coreutils /usr/bin; for tool in id touch env cat; do
            echo \"#!/usr/bin/coreutils --coreutils-prog-shebang=$tool\" >/usr/bin/$tool
        done"
    ));
    host.write_program("/tmp/own", "#!/usr/bin/coreutils --coreutils-prog-shebang=touch\n");
    check_that_touch_is_denied(
        &host,
        &[
            "touch",
            "coreutils --coreutils-prog=touch",
            "coreutils --coreutils-prog-shebang=touch id",
            "exec -a touch coreutils",
            "exec -a other coreutils --coreutils-prog=touch",
            "/tmp/own",
        ],
    );
    check_that_an_env_script_runs(&host);
    assert_eq!(host.ssh("netop", "echo x | coreutils --coreutils-prog=cat -u").ok(), "x");
    host.record(json!({"command": "/usr/bin/cat", "args": ["-u"], "decision": "allow"}));
}

const ROOT_MAY_RUN_WHOAMI: &str =
    "version: 2\nrules:\n- {match: {command: whoami, run_as: root}, action: allow}\n";

#[test]
fn the_variables_that_fedora_keeps_need_no_rule_while_they_are_harmless() {
    let host = host!();
    host.write(
        "/etc/sudoers.d/fedora",
        "Defaults env_keep = \"COLORS DISPLAY HOSTNAME HISTSIZE KDEDIR LS_COLORS MAIL QTDIR USERNAME LANG _XKB_CHARSET\"\n",
    );
    host.set_rules(ROOT_MAY_RUN_WHOAMI);
    let usual = "HISTSIZE=1000 KDEDIR=/usr QTDIR=/usr/lib64/qt-3.3 _XKB_CHARSET=UTF-8 MAIL=/var/spool/mail/netop USERNAME=netop";
    assert_eq!(host.ssh("netop", &format!("{usual} sudo whoami")).ok(), "root");
    for (name, value) in [
        ("HISTSIZE", "'a[$(id)]'"),
        ("KDEDIR", "/home/netop"),
        ("QTDIR", "/usr:/tmp"),
        ("_XKB_CHARSET", "../x"),
        ("MAIL", "/etc/shadow"),
        ("USERNAME", "plain"),
    ] {
        host.ssh("netop", &format!("env {name}={value} sudo whoami")).fails(1, name);
    }
}

#[test]
fn a_rule_with_run_as_serves_doas() {
    let host = host!();
    host.write("/etc/doas.conf", "permit nopass setenv { EXTRA } netop\n");
    host.set_rules(ROOT_MAY_RUN_WHOAMI);
    assert_eq!(host.ssh("netop", "doas whoami; doas -n -u root whoami").ok(), "root\nroot");
    host.record(json!({"command": "/usr/bin/whoami", "run_as": "root", "decision": "allow"}));
    host.ssh("netop", "doas forbidden /tmp/ran").fails(1, "forbidden: denied");
    host.ssh("netop", "EXTRA=1 doas whoami").fails(1, "EXTRA");
    for line in ["doas -u plain whoami", "doas -C /etc/doas.conf"] {
        host.ssh("netop", line).fails(126, "doas: denied");
    }
    for more in ["- {match: {command: doas}, action: deny}", "sudo_by_run_as: false"] {
        host.set_rules(&format!("{ROOT_MAY_RUN_WHOAMI}{more}"));
        host.ssh("netop", "doas whoami").fails(126, "doas: denied");
    }
}

#[test]
fn doctor_and_enable_say_that_the_noexec_of_sudo_rs_has_to_go() {
    let host = host!();
    let warning = "/etc/sudoers.d/site:2: sudo-rs cannot apply `noexec`";
    host.write("/etc/sudoers.d/site", "# noexec\nDefaults noexec\n");
    assert!(!host.root("sessionctl doctor").out.contains(warning));
    host.install_sudo_rs();
    assert_eq!(host.ssh("plain", "sudo whoami").ok(), "root");
    assert_eq!(host.ssh("netop", "sudo whoami").out, "");
    for command in ["sessionctl doctor", "sessionctl enable plain"] {
        let ran = host.root(command);
        assert!(ran.out.contains(warning), "{ran:#?}");
    }
    host.write("/etc/sudoers.d/site", "Defaults !noexec\n");
    assert_eq!(host.ssh("netop", "sudo whoami").ok(), "root");
    assert!(!host.root("sessionctl doctor").out.contains("noexec"));
}

#[test]
fn a_server_that_is_listed_twice_has_one_series_of_each_metric() {
    let host = host!();
    let _server = host.tacacs_server(4949);
    let table = host.tacacs_table("127.0.0.1:4949");
    host.write(
        AUTHD_CONFIG,
        format!("methods = ['tacacs']\n{table}use_for = 'accounting'\n{table}use_for = 'authorization'\n"),
    );
    host.restart_daemon();
    let metrics = host.root("sessionctl status --prometheus | grep -v '^#' | cut -d ' ' -f 1");
    let series = Vec::from_iter(metrics.ok().lines());
    assert!(series.contains(&"session_authd_server_up{server=\"127.0.0.1:4949\"}"), "{series:?}");
    assert_eq!(std::collections::BTreeSet::from_iter(&series).len(), series.len(), "{series:?}");
}

#[test]
fn doctor_names_what_a_program_lacks_in_a_read_only_login() {
    let host = host!();
    host.root("mount -t tmpfs tmpfs /dev/shm; install -d -m 1777 /run/screen").ok();
    let list = |dir: &str| host.write(CONFIG, format!("writable_dirs = ['/tmp', '{dir}']"));
    let log_output = |more: &str| {
        host.write("/etc/sudoers.d/log", format!("Defaults log_output{more}\n"));
    };
    let check = |command: &str, advice: &str, follow_it: &dyn Fn()| {
        list("/tmp");
        assert_ne!(host.ssh("netop", command).code, 0, "{command}");
        let said = host.root("sessionctl doctor").out;
        assert!(said.contains(advice), "{said}");
        follow_it();
        host.ssh("netop", command).ok();
        assert!(!host.root("sessionctl doctor").out.contains(advice), "{advice}");
    };
    let run = |script: &str| assert_eq!(host.root(script).ok(), "");
    check("python3 -c 'import multiprocessing as m; m.Pool(1)'", "add /dev/shm", &|| {
        list("/dev/shm")
    });
    check("screen -D -m touch /tmp/ran; test -e /tmp/ran", "add /run/screen", &|| {
        list("/run/screen")
    });
    check("sudo iptables-legacy -S", "/run/xtables.lock", &|| run("touch /run/xtables.lock"));
    log_output("");
    check("sudo true", "mkdir -m 700 /var/log/sudo-io", &|| run("mkdir -m 700 /var/log/sudo-io"));
    log_output(", iolog_dir=/var/log/io/%{user}");
    check("sudo true", "create /var/log/io with", &|| {
        run("mkdir -m 700 /var/log/io");
        list("/var/log/io");
    });
}

#[test]
fn doctor_does_not_approve_a_snippet_that_this_sssd_ignores() {
    let host = host!();
    let snippet = "/etc/sssd/conf.d/session-wrapper.conf";
    host.root("mkdir -p /etc/sssd/conf.d /run/sbin/{upper,work}
        mount -t overlay -o lowerdir=/usr/sbin,upperdir=/run/sbin/upper,workdir=/run/sbin/work overlay /usr/sbin").ok();
    host.write("/etc/sssd/sssd.conf", "[sssd]\ndomains = example\n[domain/example]\n");
    let manual = include_str!("../../docs/install.md");
    let recipe = manual.split("```").find_map(|block| block.strip_prefix("ini\n")).unwrap();
    host.write(snippet, recipe.replace("/usr/bin/session", "/usr/local/bin/session"));
    for (version, access, is_read) in [
        ("2.8.2", "-m 644", false),
        ("2.9.5", "-m 600 -o daemon", false),
        ("2.9.5", "-m 600", true),
        ("2.10.1", "-m 644", true),
    ] {
        host.write_program("/usr/sbin/sssd", &format!("#!/bin/sh\necho {version}\n"));
        host.root(&format!("mv {snippet} /tmp/x; install {access} /tmp/x {snippet}")).ok();
        let report = host.root("sessionctl doctor").out;
        let said = ["SSSD gives the wrapper to all", "error   SSSD ignores"]
            .map(|text| report.contains(text));
        assert_eq!(said, [is_read, !is_read], "{version} {access}: {report}");
    }
}
