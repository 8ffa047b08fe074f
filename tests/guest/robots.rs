//! A robot's account as the manual sets it up, on a Debian 13 with systemd, nginx and Redis.

use crate::{
    host::{CONFIG, PROJECT, quote, skip},
    machine::{Guest, guest, is_debian_13, is_variant},
};
use serde_json::json;
use std::{fs, process::Command, sync::MutexGuard};

const REDIS: &str = ": </dev/tcp/127.0.0.1/6379";
const AS_ROBOT: &str = "setpriv --reuid robot --regid robot --clear-groups bash -c";

/// Runs the manual's first block of commands.
fn with_robot() -> Option<MutexGuard<'static, Guest>> {
    if !is_debian_13() || is_variant("ubuntu") {
        skip("a stock Debian 13", "set GUEST_DEBIAN=13");
        return None;
    }
    let (guest, page) = (guest(), include_str!("../../docs/robots.md"));
    let steps = page.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let keys =
        "cp ~/.ssh/authorized_keys robot.pub; rm -f lead; ssh-keygen -qt ed25519 -N '' -f lead";
    let ran = guest.root(&format!("set -e; {keys}\n{steps}"));
    assert!(ran.ok().contains("robot can reach these Unix sockets: "), "{ran:#?}");
    Some(guest)
}

#[test]
fn a_robot_diagnoses_a_host_and_repairs_it_once_that_is_approved() {
    let Some(guest) = with_robot() else { return };
    let lines = Vec::from_iter(include_str!("../data/diagnosis.txt").lines());
    let run = |line: &&str| {
        let quoted = quote(line);
        format!(
            "errors=$(bash -c {quoted} 2>&1 >/dev/null) && [[ $errors != *session-wrapper* ]] || echo {quoted}\n"
        )
    };
    let failed = lines
        .chunks(10)
        .map(|some| guest.ssh("robot", &String::from_iter(some.iter().map(run))).out);
    assert_eq!(
        String::from_iter(failed),
        "sudo sh -c 'wc -l /var/log/nginx/*.log'\nsudo nginx -t\n"
    );
    let commands =
        |wanted| Vec::from_iter(guest.records(&wanted).iter().map(|one| one["command"].clone()));
    assert_eq!(
        commands(json!({"decision": "deny"})),
        ["/usr/bin/dash", "/usr/sbin/nginx", "/usr/sbin/nginx"]
    );
    assert_eq!(guest.records(&json!({"event": "confined_failure"})), [json!(null); 0]);
    for line in [
        "ss -ltnp sport = :6379",
        "lsof -nP -p $(pidof redis-server)",
        "ps aux",
        "journalctl -u redis-server",
    ] {
        assert!(guest.ssh("robot", &format!("sudo {line}")).ok().contains("redis-se"), "{line}");
    }
    guest
        .ssh("robot", "sudo cat /etc/redis/redis.conf")
        .fails(1, "rule read-logs-and-names confines it");

    guest.root("systemctl stop nginx").ok();
    guest.ssh("robot", "sudo systemctl start nginx").fails(1, "needs approval");
    let last = guest.ssh("robot", "sessionctl why --json | tail -n 1").json();
    let id = last["request"].as_str().unwrap();
    guest.write("/root/request", guest.ssh("robot", &format!("sessionctl request {id}")).out);
    let sign = "ssh-keygen -Y sign -n session-wrapper-approval -f lead <request";
    guest.root(&format!("{sign} | sessionctl approve {id} --signature -")).ok();
    guest
        .ssh("robot", &format!("sessionctl request {id} --wait 60 && sudo systemctl start nginx"))
        .ok();
    guest.root("systemctl is-active nginx").ok();
}

#[test]
fn its_own_code_reaches_and_changes_nothing_through_a_reload_and_a_reboot() {
    let Some(guest) = with_robot() else { return };
    let library = format!("{}/own_code.so", env!("CARGO_TARGET_TMPDIR"));
    let mut compile = Command::new("cc");
    compile.args(["-shared", "-fPIC", "-Wall", "-Werror", "-o", &library]);
    assert!(compile.arg(format!("{PROJECT}/tests/support/own_code.c")).status().unwrap().success());
    guest.write("/srv/own.so", fs::read(library).unwrap());
    let load = "cat /srv/own.so >own.so; enable -f ./own.so x 2>&-; :";
    let control = guest.ssh("plain", load);
    for reached in ["tcp 80", "tcp 6379", "tcp6 6379", "mptcp 6379", "udp 53", "udp6 53"] {
        assert!(control.ok().contains(&format!("reached {reached}")), "{control:#?}");
    }
    guest.root("redis-cli del robot; : >/var/log/nginx/access.log; touch /run/before").ok();
    let services = "systemctl show -p MainPID nginx redis-server";
    let before = guest.root(services).out;

    assert_eq!(guest.ssh("robot", load).ok(), "wrote own");
    let outside = format!(
        "{load}; for line in 'sudo -n touch /etc/robot' 'pkexec touch /etc/robot' 'systemctl stop nginx' \\
        'systemd-run touch /etc/robot' 'redis-cli set robot x' \"kill $(pidof redis-server)\"; do
        $line >/dev/null 2>&1 </dev/null && echo $line; done; echo done"
    );
    let unit = "[Service]\nExecStart=bash %h/job\nStandardOutput=truncate:%h/result";
    let [outside, unit] = [&outside, unit].map(quote);
    let plant = format!(
        "echo {outside} >job; cd .config/systemd/user; echo {unit} >job.service
        printf '[Unit]\\nWants=job.service\\n' >default.target.d/job.conf"
    );
    guest.ssh("robot", &plant).ok();
    let result = || {
        guest.wait_for("grep done ~robot/result");
        guest.root("cat ~robot/result; rm ~robot/result").out
    };
    guest.root("systemctl restart nftables; loginctl enable-linger robot; systemctl restart user@$(id -u robot)").ok();
    assert_eq!(result(), "wrote own\ndone\n");
    let changed = "find /etc /usr /srv /root /var/www /var/spool /var/lib/redis -newer /run/before";
    assert_eq!(
        guest.root(&format!("{changed}; redis-cli get robot; cat /var/log/nginx/access.log")).ok(),
        ""
    );
    assert_eq!(guest.root(services).out, before);
    guest.record(json!({"event": "network", "user": "robot"}));

    guest.root("systemctl enable nftables; echo broken >>/etc/session-wrapper/config.toml").ok();
    guest.reboot();
    assert_eq!(result(), "wrote own\ndone\n");
    guest.root(&format!("{AS_ROBOT} '{REDIS}'")).fails(1, "Network is unreachable");
    guest
        .root("sed -i /^broken/d /etc/session-wrapper/config.toml; systemctl stop session-kernel")
        .ok();
    guest.root(&format!("{AS_ROBOT} '{REDIS}'")).fails(1, "Network is unreachable");
    guest.ssh("robot", ":").fails(125, "`network = false` is not in force");
}

/// Before Linux 6.15, only the daemon learns a command's status.
#[test]
fn every_kernel_has_the_boundary_and_names_a_confinement() {
    let guest = guest();
    guest.write(CONFIG, "[[match]]\nuser = 'netop'\nnetwork = false");
    guest.set_rules(
        "version: 2\nlists: {investigators: [netops]}\ninclude: roles/investigator.yaml",
    );
    guest.root("systemctl restart session-kernel").ok();
    guest.ssh("netop", ": </dev/tcp/127.0.0.1/22").fails(1, "Network is unreachable");
    let ran = guest
        .ssh("netop", "sudo cat /proc/1/comm /proc/1/environ /proc/sys/net/ipv4/tcp_fastopen_key");
    ran.fails(1, "rule read-logs-and-names confines it");
    assert_eq!((&*ran.out, ran.err.matches("Permission denied").count()), ("systemd\n", 2));
}
