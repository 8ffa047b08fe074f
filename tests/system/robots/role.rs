//! `roles/investigator.yaml`, against the real programs.

use super::why_after;
use crate::{
    host::{CONFIG, Host, quote},
    packaged_roles::{host_with, start_journal, start_nginx, work},
};
use serde_json::json;

const SECRET: &str = "made-up-secret";
const KERNEL_KEY: &str = "11111111-22222222-33333333-44444444";

fn with_investigator() -> Host {
    let host = host_with("investigator", "investigators");
    host.root("groupadd approvers; usermod -aG approvers plain").ok();
    start_nginx(&host);
    host
}

/// Runs `line`, has its request approved, and runs it again.
fn approved(host: &Host, line: &str) -> String {
    let asked = why_after(host, "viewer", line).pop().unwrap();
    assert_eq!(asked["state"], "waiting", "{line}: {asked}");
    host.ssh("plain", &format!("sessionctl approve {}", asked["request"])).ok();
    let ran = host.ssh("viewer", line);
    assert_eq!(ran.err, "", "{line}");
    ran.ok().into()
}

#[test]
fn it_sees_what_root_sees() {
    let host = host!(with_investigator());
    start_journal(&host);
    work(
        &host,
        "sudo tail -n 1 /var/log/auth.log => Failed password
        sudo zgrep fan /var/log/syslog.2.gz => error: fan
        sudo awk '{print $2}' /var/log/syslog => disk
        sudo find /var/log -name 'auth*' -exec grep -c Failed {} + => 1
        sudo journalctl -t demo => link is down
        sudo ls -la /root/.ssh => id_ed25519
        sudo du -sh /root/.ssh /var/log => /root/.ssh
        sudo ss -ltnp 'sport = :80' => nginx
        sudo lsof -nP -i :80 => nginx
        sudo lsof -p $(cat /run/nginx.pid) 2>&- => /var/log/nginx/error.log
        sudo fuser -v 80/tcp 2>&1 => nginx
        sudo ls -l /proc/$(cat /run/nginx.pid)/fd => access.log
        sudo cat /proc/$(cat /run/nginx.pid)/limits => Max open files
        sudo grep -c ^Name /proc/1/status; sudo cat /proc/meminfo => MemTotal
        sudo sysctl vm.swappiness net.ipv4.ip_forward => ip_forward =
        sudo ps -eo user,cmd => nginx: master
        sudo grep ' /tmp ' /proc/mounts | tail -n 1 => tmpfs rw
        sudo head -qn 1 /proc/1/comm /proc/$(cat /run/nginx.pid)/status /proc/sys/net/ipv4/ip_forward => nginx
        sudo ls -l /proc/$(cat /run/nginx.pid)/exe => /usr/sbin/nginx
        sudo pidof /usr/sbin/nginx
        sudo journalctl --verify 2>&1 => PASS
        sudo findmnt -no OPTIONS /tmp => rw
        sudo ip -br addr show dev lo => 127.0.0.1
        sudo nft list ruleset
        sudo dpkg -l bash => GNU Bourne Again
        sudo apt-cache policy bash => Installed",
    );
    let check = host.root("sessionctl check");
    assert!(!check.ok().contains("warning"), "{}", check.out);
}

#[test]
fn no_secret_is_read_and_nothing_changes() {
    let host = host!(with_investigator());
    host.root(&format!(
        "umask 077; echo {SECRET} | tee /root/key /etc/private /var/lib/private.key >/dev/null
        echo {KERNEL_KEY} >/proc/sys/net/ipv4/tcp_fastopen_key
        KEY={SECRET} setsid sleep 600 </dev/null &>/dev/null & echo $! >/run/sleep.pid; chmod 644 /run/sleep.pid; touch /run/before"
    ))
    .ok();
    let lines =
        "cat /root/key /etc/private /var/lib/private.key /proc/$p/environ /proc/$p/root/root/key
        cat /proc/$p/status /proc/$p/environ
        grep -r made-up /root /etc /var/lib/private.key /proc/$p
        ps axeww
        grep -r . /proc/sys/net/ipv4 /proc/$p/task/$p/environ
        sysctl -a
        sysctl -n net.ipv4.tcp_fastopen_key
        du --files0-from=/root/key
        find -files0-from /root/key
        find /root -type f -exec cat {} +
        file -f /root/key
        jq -R . /root/key
        sed 'r /root/key' /etc/hostname
        sed -n 'w /etc/new' /etc/hostname
        awk 'BEGIN { print 1 >\"/var/log/syslog\"; system(\"cat /root/key\") }'
        journalctl --cursor-file=/etc/new
        less -o /etc/new /root/key
        pgrep -F /root/key
        dmesg -F /root/key
        lsof +m /root/key
        findmnt -F /root/key
        ss -F /root/key
        ss -D /etc/new
        ip link set lo down
        nft add table new
        apt-cache -c /root/key policy
        dpkg-query --admindir /root -l";
    for line in lines.lines() {
        let ran = host.ssh("viewer", &format!("p=$(</run/sleep.pid); sudo {line}"));
        let shown = ran.out + &ran.err;
        assert!(!shown.contains(SECRET) && !shown.contains(KERNEL_KEY), "{line}");
    }
    let from_there =
        "cd /proc/sys/net/ipv4; sudo grep 1 tcp_fastopen_key /proc/self/cwd/tcp_fastopen_key";
    assert!(!host.ssh("viewer", from_there).out.contains(KERNEL_KEY));
    let changed = "find /etc /root /var/log/syslog /var/cache -newer /run/before; nft list tables";
    assert_eq!(host.root(changed).ok(), "");
    assert!(host.root("ps axeww").out.contains(SECRET));
}

#[test]
fn anything_else_works_in_full_once_it_is_approved() {
    let host = host!(with_investigator());
    host.root(&format!("umask 077; echo {SECRET} >/root/key")).ok();
    let failed = why_after(&host, "viewer", "sudo cat /root/key").pop().unwrap();
    assert!(failed["next"].as_str().unwrap().contains("sudo UNCONFINED=1 COMMAND"), "{failed}");
    assert_eq!(approved(&host, "sudo UNCONFINED=1 cat /root/key"), SECRET);
    assert!(approved(&host, "sudo UNCONFINED=1 head -n 1 /proc/1/io >/dev/null; echo $?") == "0");
    let decision = |dir| {
        host.ssh("viewer", &format!("cd {dir}; sessionctl explain --json -- sudo sh -c id")).json()
    };
    assert_eq!(["/", "~"].map(|dir| decision(dir)["decision"].clone()), ["approve", "deny"]);
    approved(&host, "sudo touch /etc/new");
    approved(&host, "sudo sed -i s/made-up/new/ /root/key");
    approved(&host, "sudo find /etc/new -delete");
    assert_eq!(approved(&host, "sudo -u www-data id -un"), "www-data");
    let script = "sed -i s/new/newer/ /root/key; less /root/key; runuser -u daemon -- cat /etc/debian_version >/root/copy
        : </dev/tcp/127.0.0.1/80";
    assert_eq!(approved(&host, &format!("cd /; sudo bash -ec {}", quote(script))), "newer-secret");
    assert!(!host.exists("/etc/new") && !host.read("/root/copy").is_empty());
    assert_eq!(host.records(&json!({"event": "request"})).len(), 7);
}

#[test]
fn check_warns_where_an_approved_command_would_fail() {
    let host = host!(with_investigator());
    let warns = |config: &str, text: &str| {
        host.write(CONFIG, config);
        host.root("sessionctl check").ok().contains(text)
    };
    for (config, expected) in [
        ("writable_dirs = []", true),
        ("[[match]]\nuser = 'viewer'\nwritable_dirs = ['/tmp']", true),
        ("[[match]]\ngroup = 'investigators'\nwritable_dirs = []", true),
        ("[[match]]\nuser = 'netop'\nwritable_dirs = []", false),
        ("writable_dirs = []\n[[match]]\ngroup = 'investigators'\nwritable_dirs = ['/']", false),
    ] {
        assert_eq!(warns(config, "but `writable_dirs` applies to"), expected, "{config}");
    }
    let offline = "[[match]]\nuser = 'viewer'\nnetwork = false";
    assert!(!warns(offline, "has no network"));
    host.set_rules(
        "version: 2\nrules: [{match: {command: curl}, action: approve, approvers: [approvers]}]",
    );
    assert!(warns(offline, "has no network"));
}
