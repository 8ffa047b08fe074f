//! The three ways in which the wrapper runs, and that the setuid one gives a user no privilege.

use crate::host::{CONFIG, SUPPORT};
use serde_json::json;

#[test]
fn root_starts_a_session_for_any_user() {
    let host = host!();
    let ran = host.root(
        "session-wrapper --user netop -- sh -c 'id; echo $HOME; sudo id -u; forbidden /tmp/ran'",
    );
    assert_eq!(
        (ran.code, &*ran.out),
        (
            126,
            "uid=61001(netop) gid=61001(netop) groups=61001(netop),61000(netops)\n/home/netop\n0\n"
        )
    );
    assert_eq!(
        host.root("session-wrapper --user remote --user-uid 62000 --user-gid 62001 -- id").ok(),
        "uid=62000 gid=62001 groups=62001"
    );
    host.record(json!({"user": "remote", "command": "/usr/bin/id"}));
    host.root("session-wrapper --user remote -- id").fails(125, "there is no user named remote");
}

#[test]
fn unprivileged_it_still_denies_and_says_what_is_weaker() {
    let host = host!();
    host.root("install /run/bin/session-wrapper /tmp").ok();
    let ran = host.by_hand("netop", "/tmp/session-wrapper -- sh -c 'grep NoNewPrivs /proc/self/status; cat /proc/$PPID/environ; forbidden /tmp/ran'");
    ran.fails(126, "denied by policy");
    assert!(
        ran.err.contains("running unprivileged") && ran.err.contains("environ: Permission denied"),
        "{ran:#?}"
    );
    assert_eq!(ran.out, "NoNewPrivs:\t1\n");
    host.record(
        json!({"command": "/usr/local/bin/forbidden", "user": "netop", "reporter": {"uid": 61001}}),
    );
}

#[test]
fn the_supervisor_is_out_of_reach_and_keeps_five_capabilities() {
    let host = host!();
    let mut login = host.login("netop");
    assert_eq!(login.ask("for task in /proc/$PPID/task/*; do kill -STOP ${task##*/} 2>&- && echo reached; done; cat /proc/$PPID/environ 2>&-; ls /proc/$PPID/fd 2>&-"), "");
    let capabilities =
        login.ask("cat /proc/$PPID/task/*/status | grep -E '^Cap(Prm|Bnd)' | cut -f 2 | sort -u");
    assert_eq!(capabilities, "00000000000800e2");
    assert_eq!(
        login.ask("grep -E '^(Uid|CapPrm)' /proc/$(($(ps -o ppid= $PPID)))/status | xargs"),
        "Uid: 61001 61001 61001 61001 CapPrm: 0000000000000000"
    );
}

#[test]
fn by_hand_it_gives_no_other_identity() {
    let host = host!();
    host.root("echo 'twin:x:61002:61002::/home/viewer:/usr/local/bin/session-wrapper' >>/etc/passwd; echo 'twin:*:20000::::::' >>/etc/shadow").ok();
    for flags in [
        "--user root",
        "--user netop",
        "--user twin",
        "--user-uid 0",
        "--user-gid 0",
        "--user viewer --user-gid 61000",
    ] {
        host.by_hand("viewer", &format!("session-wrapper {flags} -- id"))
            .fails(125, "only root may start a session for another");
    }
    let ran = host.by_hand("viewer", "USER=root LOGNAME=twin SSH_CONNECTION='192.0.2.1 1 2 3' session-wrapper --rem-addr 192.0.2.1 -- grep -E '^(Uid|Gid|CapPrm)' /proc/self/status");
    assert_eq!(
        ran.ok().split_whitespace().collect::<Vec<_>>().join(" "),
        "Uid: 61002 61002 61002 61002 Gid: 61002 61002 61002 61002 CapPrm: 0000000000000000"
    );
    host.record(json!({"event": "session_start", "user": "viewer", "remote_address": ""}));
    // Through sshd, a uid's second name is recorded if that is the name that logged in.
    host.ssh("-o SetEnv=LOGNAME=viewer twin", "true").ok();
    host.record(json!({"event": "session_start", "user": "twin"}));
}

#[test]
fn by_hand_it_shows_no_private_file() {
    let host = host!();
    host.root("umask 077; echo 'SECRET = SECRET' | tee /root/secret /etc/secret >/etc/session-wrapper/secret").ok();
    for flag in ["--config", "--allowlist", "--agent-policy", "--service-endpoint"] {
        let attempt = |path: &str| {
            host.by_hand("viewer", &format!("session-wrapper -vvvv {flag} {path} -- true"))
        };
        for path in [
            "/root/secret",
            "/etc/secret",
            "/etc/session-wrapper/secret",
            "/etc/session-wrapper/../secret",
        ] {
            let ran = attempt(path);
            assert!(ran.code == 125 && !ran.err.to_uppercase().contains("`SECRET"), "{ran:#?}");
        }
        assert_eq!(
            attempt("/root/secret").err.replace("secret", "absent"),
            attempt("/root/absent").err,
            "not even that it exists"
        );
    }
}

#[test]
fn by_hand_it_takes_no_verdict_from_the_user() {
    let host = host!();
    host.write("/etc/empty", "");
    host.by_hand("netop", "cd; echo /usr/local/bin/forbidden >list; echo 'default_action: allow' >rules; echo >own.toml").ok();
    let own_daemon = |listen: &str| {
        let log = format!("/tmp/{}", listen.len());
        host.by_hand("netop", &format!("cd; setsid session-authd --listen {listen} --policy rules --state-dir .{} >{log} 2>&1 &", listen.len())).ok();
        host.wait_for(&format!("grep listening {log}"));
    };
    own_daemon("/home/netop/socket");
    own_daemon("127.0.0.1:5000");
    let refused = |flags: &str, why: &str| {
        host.by_hand("netop", &format!("cd; session-wrapper {flags} -- sudo forbidden /tmp/ran"))
            .fails(125, why)
    };
    for endpoint in ["/home/netop/socket", "127.0.0.1:5000"] {
        refused(&format!("--service-endpoint {endpoint}"), "would weaken");
        // Even at an endpoint that root configured, a user may have started listening first.
        host.write(CONFIG, format!("service_endpoint = '{endpoint}'\nfail_policy = 'open'"));
        refused("", "neither root nor the service user");
        host.root(&format!("rm {CONFIG}")).ok();
    }
    refused("--config own.toml", "only root may be able to change it");
    refused("--config /proc/self/environ", "/proc/self/environ");
    for flags in [
        "--allowlist list",
        "--allowlist /etc/shells",
        "--fail-policy open",
        "--profile audit",
        "--privilege-level 15",
    ] {
        refused(flags, "would weaken the configuration");
    }
    host.write(CONFIG, "fail_policy = 'open'");
    refused("--config /etc/empty", "may only name a file in /etc/session-wrapper");
    refused("--authorization-timeout-ms 1", "would weaken");
    refused("--service-endpoint /dev/null", "would weaken");
    assert!(!host.exists("/tmp/ran"));

    host.write(CONFIG, "service_user = 'netop'\nservice_endpoint = '/home/netop/socket'");
    host.by_hand(
        "netop",
        "session-wrapper --fail-policy closed --profile lockdown -- forbidden /tmp/ran",
    )
    .ok();
}

#[test]
fn not_even_a_shim_overrides_what_root_has_set() {
    let host = host!();
    host.write(CONFIG, "fail_policy = 'closed'");
    host.ssh("plain", "exec session-wrapper --fail-policy open -- true")
        .fails(125, "--fail-policy would weaken");
}

#[test]
fn one_user_cannot_speak_for_another_to_the_daemon() {
    let host = host!();
    host.root(&format!(
        "install -m 644 {SUPPORT}/agent_v1.py /tmp; install /run/bin/session-wrapper /tmp"
    ))
    .ok();
    let client = |call: &str| {
        host.by_hand(
            "viewer",
            &format!(
                "python3 /tmp/agent_v1.py {}",
                call.replacen(' ', " unix:/run/tacacs/tacacs.sock ", 1)
            ),
        )
        .json()
    };
    assert_eq!(client("authorize viewer service=shell cmd=/bin/ls")["status"], 1);
    for call in ["authorize netop service=shell cmd=/bin/ls", "account netop /bin/ls"] {
        let refusal = json!({"error": "uid 61002 may not speak for netop", "retriable": false});
        assert!(crate::host::contains(&client(call), &refusal), "{call}");
    }
    // In a user namespace the wrapper believes that it is root. The daemon sees the real uid, and
    // its refusal overrides the fail policy.
    host.by_hand("viewer", "unshare -r /tmp/session-wrapper --fail-policy open -- true")
        .fails(125, "uid 61002 may not speak for root");
    assert_eq!(
        host.records(&json!({}))
            .iter()
            .filter(|record| record["user"] != "viewer" && record["user"] != "")
            .count(),
        0
    );
    host.by_hand("viewer", "sessionctl status").fails(1, "only root");
}

#[test]
fn no_resource_limit_of_the_caller_makes_the_wrapper_panic_and_the_shell_gets_them_all() {
    let host = host!();
    let limits = "ulimit -Sn 40; ulimit -Hn 50; ulimit -s 200; ulimit -t 100; ulimit -f 1; ulimit -d 100000; ulimit -v 200000";
    let seen_by = |shell: &str| {
        host.by_hand("netop", &format!("{limits}; exec {shell} -c 'cat /proc/self/limits'"))
    };
    assert_eq!(seen_by("session-wrapper").ok(), seen_by("bash").ok());

    // Only with CAP_SYS_RESOURCE can the wrapper lift a hard limit. Without it, it has to say so.
    let without = "setpriv --bounding-set -sys_resource";
    for (prefix, option) in [("", "-Sn"), ("", "-n"), (without, "-n")] {
        for limit in 4..32 {
            let line =
                format!("ulimit {option} {limit}; exec session-wrapper /bin/bash -c \"ulimit -n\"");
            let user = "setpriv --reuid netop --regid netop --clear-groups";
            let ran = host.root(&format!("{prefix} {user} bash -c '{line}'"));
            if option == "-n" && ran.code != 0 {
                ran.fails(125, "open files");
            } else {
                assert_eq!(ran.ok(), limit.to_string(), "{line}");
            }
        }
    }
}
