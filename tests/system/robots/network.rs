//! `network = false`.

use crate::host::{CONFIG, Host, Job};
use serde_json::json;

const OFFLINE: &str = "[[match]]\nuser = 'viewer'\nnetwork = false";
const CONNECT: &str = ": </dev/tcp/127.0.0.1/7000";
const UNREACHABLE: &str = "Network is unreachable";
const SERVER: &str = "python3 -c \"
import socket
server = socket.create_server(('::', 7000), family=socket.AF_INET6, dualstack_ipv6=True)
print('ready', flush=True)
while True: server.accept()[0].close()\"";

fn start_holder(host: &Host) -> String {
    let started =
        host.root("setsid sessionctl kernel run </dev/null >>/var/log/holder.log 2>&1 & echo $!");
    let pid = started.ok();
    host.wait_for(&format!("ss -xlp | grep 'network.sock.*pid={pid},'"));
    pid.into()
}

fn stop_holder(host: &Host, pid: &str) {
    host.root(&format!("kill -KILL {pid}")).ok();
    host.wait_for_exit(pid);
}

fn with_server(config: &str) -> (Host, Job) {
    let host = Host::running();
    host.write(CONFIG, config);
    let server = host.server(SERVER).0;
    (host, server)
}

#[test]
fn no_socket_of_the_account_sends_a_packet_and_each_is_counted() {
    let (host, _server) = host!(with_server(OFFLINE));
    host.write("/etc/subuid", "viewer:200000:1000\n");
    host.write("/etc/sudoers.d/viewer", "viewer ALL=(ALL) NOPASSWD: ALL\n");
    let as_subordinate =
        format!("unshare --map-users=200000,0,1000 --setuid 5 bash -c '{CONNECT}'");
    host.by_hand("viewer", &as_subordinate).ok();
    start_holder(&host);
    for (target, error) in [
        ("tcp/127.0.0.1", UNREACHABLE),
        ("tcp/::1", UNREACHABLE),
        ("tcp/::ffff:127.0.0.1", UNREACHABLE),
        ("udp/127.0.0.1", "Operation not permitted"),
        ("udp/::1", "Operation not permitted"),
    ] {
        let line = format!("echo >/dev/{target}/7000");
        host.ssh("viewer", &line).fails(1, error);
        host.ssh("netop", &line).ok();
    }
    host.by_hand("viewer", CONNECT).fails(1, UNREACHABLE);
    host.by_hand("viewer", &as_subordinate).fails(1, UNREACHABLE);
    host.root("ssh -W 127.0.0.1:7000 viewer@localhost").fails(255, "");
    host.root("ssh -W 127.0.0.1:7000 netop@localhost").ok();
    let _listener =
        host.server(&format!("setpriv --reuid viewer {}", SERVER.replace("7000", "7001")));
    assert_ne!(host.root("timeout 2 bash -c ': </dev/tcp/127.0.0.1/7001'").code, 0);
    host.ssh("viewer", &format!("sudo bash -c '{CONNECT}' && sudo -u daemon bash -c '{CONNECT}'"))
        .ok();

    let account = &host.root("sessionctl status --json").json()["offline_accounts"][0];
    assert!(
        account["in_force"] == true && account["refused_packets"].as_u64() > Some(8),
        "{account}"
    );
    host.wait_for(&format!(
        "sessionctl log --user viewer --event network --json | jq -se 'map(.count) | add >= {}'",
        account["refused_packets"]
    ));
    host.root("sessionctl status | grep 'viewer has no network' && sessionctl verify").ok();
    host.root("sessionctl status --prometheus | grep 'network_boundary{account=\"viewer\"} 1'")
        .ok();
    host.record(json!({"event": "session_start", "user": "viewer", "network": false}));
    host.ssh("viewer", "sessionctl list | grep 'has no network'").ok();
    for (user, network) in [("viewer", false), ("netop", true)] {
        assert_eq!(host.ssh(user, "sessionctl list --json").json()["network"], network);
    }
}

#[test]
fn the_boundary_outlasts_a_flush_a_crash_and_a_broken_file_or_the_login_is_refused() {
    let (host, _server) = host!(with_server(OFFLINE));
    let is_refused = || host.ssh("viewer", ":").fails(125, "`network = false` is not in force");
    let is_offline = || host.by_hand("viewer", CONNECT).fails(1, UNREACHABLE);
    is_refused();
    host.ssh("netop", CONNECT).ok();
    let doctor = host.root("sessionctl doctor");
    assert!(doctor.code == 1 && doctor.out.contains("not in force for viewer"), "{doctor:#?}");

    let holder = start_holder(&host);
    host.root("sessionctl kernel run").fails(1, "another `sessionctl kernel run` is running");
    host.root("nft flush ruleset").ok();
    is_offline();
    host.wait_for("nft list tables | grep fallback");
    stop_holder(&host, &holder);
    is_offline();
    is_refused();
    host.write(CONFIG, format!("rescue_users = ['viewer']\n{OFFLINE}"));
    assert!(host.ssh("viewer", "echo in").err.contains("is not in force"));

    // This is how a boot finds the host.
    host.root("nft flush ruleset").ok();
    host.write(CONFIG, "broken");
    let holder = start_holder(&host);
    is_offline();
    host.write(CONFIG, OFFLINE);
    let elsewhere =
        "unshare -n setpriv --reuid viewer --regid viewer --clear-groups session-wrapper -c :";
    host.root(elsewhere).fails(125, "another network namespace");

    host.write(CONFIG, "");
    host.wait_for("[ -z \"$(nft list tables)\" ]");
    host.ssh("viewer", CONNECT).ok();
    stop_holder(&host, &holder);
    host.root("sessionctl kernel run").ok();
}

#[test]
fn a_new_member_is_covered_at_once_and_an_open_connection_ends() {
    let (host, _server) =
        host!(with_server("[[match]]\ngroup = ['netops', 'plain']\nnetwork = false"));
    let mut early = host.login("viewer");
    early.ask("exec 5<>/dev/tcp/127.0.0.1/22; read -u 5");
    start_holder(&host);
    for member in ["netop", "plain"] {
        host.by_hand(member, CONNECT).fails(1, UNREACHABLE);
    }
    host.root("usermod -aG netops viewer").ok();
    host.ssh("viewer", CONNECT).fails(1, UNREACHABLE);
    assert!(early.ask("echo SSH-2.0-x >&5; read -u 5").contains("reset by peer"));

    // Both leave the group, but only one has no login.
    host.root("gpasswd -M '' netops").ok();
    host.wait_for("! sessionctl status | grep 'netop has no network'");
    host.ssh("netop", CONNECT).ok();
    assert!(early.ask(CONNECT).contains(UNREACHABLE));
    assert_eq!(host.ssh("viewer", "sessionctl list --json").json()["network"], false);
    early.finish();
    host.wait_for("! sessionctl status | grep 'viewer has no network'");
    host.ssh("viewer", CONNECT).ok();
}

#[test]
fn doctor_lists_the_unix_sockets_and_check_names_what_cannot_work() {
    let (host, _server) = host!(with_server(OFFLINE));
    start_holder(&host);
    let _sockets = host.server(
        "python3 -c \"
import os, signal, socket
all = [socket.create_server(name, family=socket.AF_UNIX) for name in ['/run/open one', '/run/closed', '\\0abstract']]
os.chmod('/run/open one', 0o666)
print('ready', flush=True)
signal.pause()\"",
    );
    let doctor = host.root("sessionctl doctor").out;
    let listed =
        doctor.lines().find(|line| line.contains("viewer can reach these Unix sockets")).unwrap();
    assert!(listed.contains("/run/open one") && listed.contains("@abstract"), "{listed}");
    assert!(!listed.contains("closed") && !listed.contains("network.sock"), "{listed}");

    for (config, code, text) in [
        (&*OFFLINE.replace("viewer", "root"), 1, "it applies to root"),
        (&OFFLINE.replace("viewer", "veiwer"), 0, "no user named veiwer"),
        (&format!("profile.mode = 'audit'\n{OFFLINE}"), 0, "denied commands of viewer start"),
        ("network = false", 1, "unknown field `network`"),
    ] {
        host.write(CONFIG, config);
        let check = host.root("sessionctl check");
        assert!(check.code == code && check.out.contains(text), "{check:#?}");
    }
}
