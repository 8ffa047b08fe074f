//! Two days of an administrator's work, typed at a terminal: rules drafted from the first have to
//! serve for the second.

use crate::{
    host::{CONFIG, wait_until},
    shared::Machine,
    terminal::Terminal,
};
use serde_json::json;

const WORK: &str = include_str!("../data/admin-work.tsv");

/// Types one day's steps as netop, and returns those that met a denial.
fn work(host: &dyn Machine, day: usize) -> Vec<String> {
    let terminal = Terminal::open(host, &format!("day-{day}"), "ssh netop@localhost");
    terminal.expect(":~$");
    let mut denied = Vec::new();
    let denials = || host.records(&json!({"outcome": "prevented"}));
    for (number, line) in WORK.lines().filter(|line| !line.starts_with('#')).enumerate() {
        let (step, before) = (line.split('\t').nth(day).unwrap(), denials().len());
        let done = format!("done-{day}-{number}.");
        // The quotes keep the typed line from looking like its output.
        let mark = format!("echo 'done-{day}'-{number}.");
        if let Some(start) = step.strip_suffix("<Tab>") {
            terminal.tmux(&format!("send-keys -l '{start}' ';' send-keys Tab C-u"));
            terminal.enter(&mark);
        } else {
            terminal.enter(&format!("{step}; {mark}"));
        }
        wait_until(step, || {
            let screen = terminal.screen();
            if !screen.contains(&done) {
                leave_what_waits(host, &terminal);
            }
            screen.contains(&done)
        });
        if let Some(first) = denials().get(before) {
            denied.push(format!("{step}: {} {}", first["command"], first["args"]));
        }
    }
    terminal.enter("exit");
    terminal.expect("ended with");
    denied
}

/// Quits a pager, an editor or tmux, once it is waiting for a key.
fn leave_what_waits(host: &dyn Machine, terminal: &Terminal) {
    let waiting = host.root("ps -eo stat=,pid=,comm= | grep -E '^S.*\\+ .* (less|pager|vi|editor|vim.*|nano|tmux: client)$' | tail -n 1").out;
    let [_, pid, name, ..] = waiting.split_whitespace().collect::<Vec<_>>()[..] else { return };
    let is_ours = || host.root(&format!("ps -o user= -p {pid}")).out.trim() == "netop";
    match name {
        "less" | "pager" => terminal.tmux("send-keys q"),
        "tmux:" if !is_ours() => return,
        "tmux:" => terminal.enter("exit"),
        "nano" => terminal.tmux("send-keys C-x"),
        _ => terminal.enter(":q"),
    }
    host.wait_for(&format!("! test -e /proc/{pid}"));
}

pub fn check(host: &dyn Machine) {
    host.root(
        "set -e; cd /srv; update-alternatives --quiet --set editor $(readlink -f /usr/bin/vi); touch /var/log/{dpkg,alternatives}.log /etc/motd
        for name in one two; do
            mkdir -p $name/DEBIAN $name/etc; echo $name >$name/etc/$name
            printf 'Package: %s\\nVersion: 1\\nArchitecture: all\\nMaintainer: Nobody <nobody@example.net>\\nDescription: a test\\n' $name >$name/DEBIAN/control
            printf '#!/bin/sh\\n%s\\n' \"$([ $name = one ] && echo 'date' || echo 'mkdir -p /var/lib/two')\" | tee $name/DEBIAN/postinst >$name/DEBIAN/prerm
            chmod 755 $name/DEBIAN/p*; dpkg-deb --build $name >/dev/null
        done
        printf '[user]\\nname = Nobody\\nemail = nobody@example.net\\n' >/etc/gitconfig",
    )
    .ok();
    host.write(CONFIG, "profile.mode = 'audit'");
    assert_eq!(work(host, 0), Vec::<String>::new());
    host.record(json!({"event": "session_end", "user": "netop"}));
    let draft = host.root("sessionctl suggest").ok().to_owned();
    eprintln!("{draft}\n{} lines", draft.lines().count());
    assert!(draft.lines().count() <= 120 && draft.contains("tests:"));

    host.set_rules(&draft);
    host.write(CONFIG, "");
    let denied = work(host, 1);
    eprintln!("denied on day two: {denied:#?}");
    assert!(denied.len() <= 3);
    host.root("test -d /var/lib/two").ok();
    for line in
        ["sudo sh", "sudo cat /etc/shadow", "sudo systemctl edit cron", "sudo tee /etc/sudoers"]
    {
        host.ssh("netop", line).fails(1, "denied by policy");
    }
}
