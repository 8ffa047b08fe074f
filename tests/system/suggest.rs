//! The rules that `sessionctl suggest` drafts.

use crate::host::{CONFIG, Host, RULES};
use serde_json::json;

const WORK: &str = include_str!("../data/web-and-database-work.tsv");

fn steps(day: usize) -> impl Iterator<Item = &'static str> {
    let lines = WORK.lines().filter(|line| !line.starts_with('#'));
    lines.map(move |line| line.split('\t').nth(day).unwrap())
}

/// A host with the base role, on which everybody is in the audit profile.
fn audited() -> Host {
    let host = Host::running();
    host.write(CONFIG, "profile.mode = 'audit'");
    host.root(
        "set -e; cp -r /run/project/packaging/roles /etc/session-wrapper; mount -t tmpfs tmpfs /srv
        mkdir -p /srv/backups /var/log/{nginx,postgresql}; touch /var/log/nginx/error.log",
    )
    .ok();
    host
}

fn work(host: &Host, user: &str, script: &str) {
    host.ssh(user, &format!("exec </dev/null >/dev/null; {script}"));
    host.record(json!({"event": "session_end", "user": user}));
}

fn permits(host: &Host, user: &str, line: &str) -> bool {
    let explained = host.root(&format!("sessionctl explain --json --user {user} -- {line}"));
    explained.json()["decision"] == "allow"
}

#[test]
fn a_day_of_web_and_database_work_serves_a_colleague_on_the_next() {
    let host = host!(audited());
    // Only the command lines matter, so the programs that need a server do nothing.
    host.root(
        "set -e; mkdir -p /etc/nginx /var/www/shop; touch /etc/nginx/nginx.conf /var/www/shop/index.html
        for name in nginx psql pg_dump systemctl journalctl; do cp /bin/true /usr/local/bin/$name; done
        id postgres || echo postgres:x:61050:61050::/:/bin/sh >>/etc/passwd
        sed -i 's/^netops:.*/&,viewer/' /etc/group",
    )
    .ok();
    work(&host, "netop", &format!("export EDITOR=true; {}", Vec::from_iter(steps(0)).join("; ")));
    let draft = host.root("sessionctl suggest").ok().to_owned();
    eprintln!("{draft}");
    host.set_rules(&draft);
    host.write(CONFIG, "");
    let denied = |day| Vec::from_iter(steps(day).filter(|step| !permits(&host, "viewer", step)));
    // `explain` gives the verdict. It does not show whether a file is inside the confinement.
    assert_eq!(denied(0), [""; 0]);
    // These two do what nobody did on the first day.
    assert_eq!(
        denied(1),
        [
            "sudo -u postgres psql -c 'select count(*) from pg_stat_activity'",
            "sudo systemctl restart postgresql"
        ]
    );
    for line in ["sudo sh", "sudo ss -K", "sudo nginx -c /tmp/x", "sudo tee /etc/sudoers"] {
        assert!(!permits(&host, "viewer", line), "{line}");
    }
    assert!(!permits(&host, "plain", "sudo ss -tlnp") && permits(&host, "plain", "ls"));
    let report = host.root("sessionctl check");
    let mut about_files =
        report.ok().lines().filter(|line| line.contains("-files-as-root`")).peekable();
    assert!(
        about_files.peek().is_some()
            && about_files.all(|line| line.contains("links that root owns")),
        "{report:#?}"
    );
    for part in [
        "group: netops",
        "include: /etc/session-wrapper/roles/base.yaml",
        "read: [/etc/nginx, /srv/backups, /var/log/nginx,",
        "write: [/srv/backups, /var/www/shop]",
    ] {
        assert!(draft.contains(part), "{part}");
    }
}

#[test]
fn a_confinement_has_the_directories_that_were_seen_and_none_that_amounts_to_root() {
    let host = host!(audited());
    let script = "cd /var/log/nginx; sudo tail -n 5 error.log; sudo grep /etc/x ../nginx/a.log
        sudo mkdir /srv/backups/2026-12-22; sudo cp ~/.profile /srv/backups/2026-12-22/x
        sudo tail /etc/shadow; sudo touch /etc/cron.d/job; sudo ls /; sudo ss -l";
    work(&host, "netop", script);
    let draft = host.root("sessionctl suggest").ok().to_owned();
    let confined =
        Vec::from_iter(draft.lines().filter_map(|line| line.strip_prefix("    confine: ")));
    assert_eq!(
        confined,
        ["{ read: [/srv/backups, /var/log/nginx] }", r#"{ read: ["~"], write: [/srv/backups] }"#],
        "{draft}"
    );
    assert!(draft.contains("command: [grep, tail] }"), "{draft}");
    // The rule for the file outside the confinement has to decide before the confined rule.
    assert!(draft.find("args: /etc/shadow").unwrap() < draft.find("confine:").unwrap(), "{draft}");
    host.write(RULES, &draft);
    host.root("sessionctl check").ok();
}

#[test]
fn the_draft_is_for_a_group_unless_none_fits_or_users_are_asked_for() {
    let host = host!(audited());
    work(&host, "netop", "sudo id; ls");
    work(&host, "viewer", "forbidden /tmp/x");
    let draft = |flags| host.root(&format!("sessionctl suggest {flags}")).ok().to_owned();
    for (flags, has, lacks) in [
        ("", "group: netops, run_as: root, command: id", "command: ls"),
        ("", "user: viewer, command: forbidden", "user: netop"),
        ("--group netops", "group: netops", "forbidden"),
        ("--group web --user viewer", "group: web, command: forbidden", "command: id"),
        ("--per-user", "user: netop", "group:"),
    ] {
        let draft = draft(flags);
        assert!(draft.contains(has) && !draft.contains(lacks), "{flags}: {draft}");
    }
    host.write(CONFIG, "profile.groups.viewer = 'audit'");
    assert!(draft("").contains("group: viewer"));
}
