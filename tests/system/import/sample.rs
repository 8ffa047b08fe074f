//! The commands of `tests/data/site.sudoers`, with PostgreSQL and nginx running.

use super::{
    add_users, assert_json_gives_the_same_rules, install, outcomes, permissive, set_sudoers,
};
use crate::{
    packaged_roles::{start_journal, start_nginx, start_postgresql},
    terminal::Terminal,
};
use Expected::*;
use serde_json::json;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Expected {
    /// The line succeeds, with this in its output.
    Works(&'static str),
    /// The line starts, and fails by itself, since the sandbox has no systemd.
    Starts,
    Refused,
    /// Only sudo permits it, and the import reports that about this pattern.
    Stricter(&'static str),
}

const CASES: &[(&str, &[(&str, Expected)])] = &[
    (
        "dana",
        &[
            ("sudo -u postgres psql -Atc 'select 6 * 7'", Works("42")),
            (
                "PGDATABASE=template1 PGPORT=5432 sudo -u postgres psql -Atc 'select current_database()'",
                Works("template1"),
            ),
            (r"sudo -u postgres psql -c '\! whoami'", Works("postgres")),
            ("sudo -u postgres pg_dump postgres | grep 'dump complete'", Works("complete")),
            (
                "http_proxy=http://192.0.2.1 sudo -u postgres vacuumdb -z postgres",
                Works("vacuuming"),
            ),
            ("sudo pg_ctlcluster VERSION main status | grep -o 'is running'", Works("running")),
            ("sudo pg_ctlcluster VERSION main reload", Works("")),
            (
                "sudo pg_ctlcluster VERSION main restart -m fast >/dev/null; pg_isready",
                Works("accepting"),
            ),
            ("sudo tail -n 500 /var/log/postgresql/*.log | grep -om1 ready", Works("ready")),
            ("PGPORT=1 sudo tail /var/log/postgresql/*.log | grep -om1 LOG", Works("LOG")),
            ("sudo journalctl -u postgresql -n 5 --no-pager", Works("No entries")),
            ("sudo systemctl status postgresql@VERSION-main --no-pager", Starts),
            ("sudo systemctl restart postgresql", Starts),
            (
                "EDITOR='sed -i 1i#edited' sudoedit /etc/postgresql/VERSION/main/postgresql.conf; head -n 1 /etc/postgresql/*/main/postgresql.conf",
                Works("#edited"),
            ),
            ("EDITOR=true sudoedit /etc/postgresql/VERSION/main/conf.d/x.conf", Refused),
            ("sudo PGHOST=/tmp -u postgres psql -l", Refused),
            ("sudo -u postgres dropdb --version", Refused),
            ("sudo psql --version", Refused),
            ("sudo -u postgres sh -c id", Refused),
            ("sudo nginx -t", Refused),
            (
                "sudo tail /var/log/postgresql/../../../etc/shadow",
                Stricter("tail /var/log/postgresql/*"),
            ),
            (
                "sudo tail /var/log/postgresql/*.log /etc/shadow",
                Stricter("tail /var/log/postgresql/*"),
            ),
        ],
    ),
    (
        "wendy",
        &[
            ("sudo nginx -t 2>&1", Works("successful")),
            ("sudo nginx -T", Works("listen 127.0.0.1:80")),
            (
                "curl -s http://127.0.0.1/ >/dev/null; sudo tail -n 1 /var/log/nginx/access.log | grep -o GET",
                Works("GET"),
            ),
            ("sudo zgrep -ic old /var/log/nginx/access.log.2.gz", Works("1")),
            ("sudo certbot renew --dry-run", Works("root renew --dry-run")),
            ("sudo systemctl reload nginx", Starts),
            (
                "EDITOR='sed -i 1i#edited' sudo -e /etc/nginx/sites-available/default; head -n 1 /etc/nginx/sites-available/default",
                Works("#edited"),
            ),
            ("EDITOR=true sudoedit /etc/nginx/nginx.conf", Refused),
            ("sudo PGPORT=1 nginx -t", Refused),
            ("sudo nginx -s stop", Refused),
            ("sudo certbot renew --pre-hook id", Refused),
            ("sudo -l | grep -o 'may run'", Works("may run")),
            ("python3 -c 'print(1)'; cp /bin/echo ~/mine; ~/mine own; rm ~/mine", Works("1\nown")),
        ],
    ),
    (
        "intern",
        &[
            ("sudo nginx -t", Refused),
            ("EDITOR=true sudoedit /etc/nginx/sites-available/default", Refused),
            ("ls /etc/hosts", Works("hosts")),
        ],
    ),
    (
        "deploy",
        &[
            (
                "sudo -u www-data rsync -a --delete /srv/build/ /var/www/app/; cat /var/www/app/page",
                Works("built"),
            ),
            ("sudo systemctl restart app", Starts),
            ("sudo rsync -a --delete /srv/build/ /var/www/app/", Refused),
        ],
    ),
    (
        "nagios",
        &[
            ("sudo /usr/lib/nagios/plugins/check_me -w 5", Works("root -w 5")),
            ("sudo /usr/lib/nagios/plugins/check_link", Works("root")),
            ("sudo /usr/lib/nagios/plugins/below/check_me", Refused),
        ],
    ),
    ("contractor", &[("sudo nginx -t 2>&1", Works("successful")), ("sudo certbot renew", Refused)]),
    (
        "sam",
        &[
            ("sudo zgrep -c old /var/log/nginx/access.log.2.gz", Works("1")),
            ("sudo env sh -c whoami", Works("root")),
            ("A=1 sudo -E -u postgres printenv A", Works("1")),
            ("sudo -g adm id -gn", Works("adm")),
            ("sudo -u postgres -g adm id -gn", Works("adm")),
            ("sudo systemctl --version", Works("systemd")),
            ("EDITOR=true sudoedit /etc/hosts", Works("")),
            ("sh -c whoami; bash -c whoami; su --version", Works("sam\nsam\nsu from")),
            ("sudo bash -c id", Refused),
            ("sudo -u postgres /bin/sh -c id", Refused),
            ("sudo -i", Refused),
            ("sudo su -c id", Refused),
        ],
    ),
    (
        "bree",
        &[
            ("sudo -i whoami", Works("root")),
            ("sudo su postgres -c 'psql -Atc \"select 1\"'", Works("1")),
            ("sudo sh -c 'sudo -u daemon whoami'", Works("daemon")),
        ],
    ),
];

#[test]
fn the_sample_permits_what_sudo_permits() {
    let host = host!();
    start_postgresql(&host);
    start_nginx(&host);
    start_journal(&host);
    let groups = ["dba", "web", "web", "", "", "", "sre", "breakglass"];
    add_users(&host, &Vec::from_iter(CASES.iter().map(|(user, _)| *user).zip(groups)));
    // certbot and the monitoring plugins are not among the test tools, so scripts stand in for them.
    host.write_program("/usr/local/bin/certbot", "#!/bin/sh\necho $(whoami) \"$@\"\n");
    host.root(
        "set -e; for dir in usr/lib usr/bin; do
            mkdir -p /run/overlay/$dir/{upper,work}
            mount -t overlay -o lowerdir=/$dir,upperdir=/run/overlay/$dir/upper,workdir=/run/overlay/$dir/work overlay /$dir
        done
        mkdir -p /usr/lib/nagios/plugins/below /usr/local/checks; mount -t tmpfs -o mode=755 tmpfs /srv
        cd /usr/lib/nagios/plugins; ln -s /usr/local/checks/check_link .
        for to in check_me below/check_me /usr/local/checks/check_link /usr/bin/certbot; do cp /usr/local/bin/certbot $to; done
        rm /usr/local/bin/certbot; mkdir /srv/build; echo built >/srv/build/page; install -d -o www-data /var/www/app
        echo old | gzip >/var/log/nginx/access.log.2.gz",
    )
    .ok();
    let version = host.root("ls /etc/postgresql").ok().to_owned();
    let sample = include_str!("../../data/site.sudoers")
        .replace("pg_ctlcluster 15", &format!("pg_ctlcluster {version}"));
    let sample = sample.replace("=20261201", "=20201201").replace("=20270115", "=29990115");
    let remarks = install(&host, &sample);
    assert_json_gives_the_same_rules(&host);
    for (start, part) in
        [("root", ":32: "), ("root", "zgrep on any file"), ("confine", "read: [/var/log/nginx]")]
    {
        assert!(
            remarks.lines().any(|line| line.starts_with(start) && line.contains(part)),
            "{remarks}"
        );
    }

    let mut failures = Vec::new();
    for (sudoers, is_supervised) in
        [(&sample, false), (&sample, true), (&permissive(&sample), true)]
    {
        set_sudoers(&host, sudoers);
        for (user, cases) in CASES {
            for (line, expected) in *cases {
                let line = format!(
                    "exec 3>/tmp/errors-$UID; {{ {}; }} 2>&3",
                    line.replace("VERSION", &version)
                );
                let (status, out) = outcomes(&host, user, &[&line], is_supervised).remove(0);
                let errors = host.root("cat /tmp/errors-*; rm /tmp/errors-*").out;
                let refusals = ["denied by policy", "password is required", "not allowed to"];
                let is_refused = refusals.iter().any(|refusal| errors.contains(refusal));
                let is_as_expected = match expected {
                    Works(part) => status == "0" && out.contains(part) && !is_refused,
                    Starts => errors.contains("not been booted with systemd") && !is_refused,
                    Refused => is_refused && out.is_empty(),
                    Stricter(pattern) => {
                        is_refused == is_supervised
                            && remarks
                                .lines()
                                .any(|line| line.starts_with("stricter") && line.contains(pattern))
                    }
                };
                if !is_as_expected {
                    failures.push(format!(
                        "{user}, supervised: {is_supervised}: {line}: {status} {out:?} {errors:?}"
                    ));
                }
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));

    set_sudoers(&host, &sample);
    let denials = || host.records(&json!({"decision": "deny"})).len();
    let (before, terminal) = (denials(), Terminal::login(&host, "psql", "dana"));
    terminal.enter("sudo -u postgres psql; echo psql=$?");
    terminal.expect("postgres=#");
    terminal.enter(r"select 'row ' || generate_series(1, 500) \g");
    terminal.expect("row 90");
    assert!(!terminal.screen().contains("row 500"));
    assert_eq!(denials(), before);

    install(&host, &sample.replace("=29990115", "=20210115"));
    set_sudoers(&host, &permissive(&sample));
    host.ssh("contractor", "sudo nginx -t").fails(126, "it expired after");
}

#[test]
fn a_negated_program_takes_neither_its_scripts_nor_its_other_tools_with_it() {
    let host = host!();
    host.write_program("/usr/local/bin/script", "#!/usr/bin/perl\nprint 'ran';\n");
    let text = "Defaults secure_path=/usr/local/bin:/usr/bin\nnetop ALL = NOPASSWD: ALL, !/usr/bin/perl, !/usr/bin/dropdb, !/home/netop/own\n";
    install(&host, text);
    set_sudoers(&host, &permissive(text));
    host.by_hand("netop", "cp /usr/local/bin/script ~/own").ok();
    assert_eq!(host.ssh("netop", "sudo script && sudo psql --version >/dev/null").ok(), "ran");
    for line in ["sudo perl -v", "sudo /bin/dropdb --version", "sudo ./own"] {
        host.ssh("netop", line).fails(1, "denied by policy");
    }
}

#[test]
fn a_command_with_another_group_gets_no_more_from_a_second_sudo() {
    let host = host!();
    let text = "Defaults secure_path=/usr/bin\nnetop ALL = (:adm) NOPASSWD: /usr/bin/env\n";
    install(&host, text);
    set_sudoers(&host, &permissive(text));
    assert_eq!(host.ssh("netop", "sudo -g adm env id -gn").ok(), "adm");
    for line in ["sudo whoami", "sh -c 'sudo whoami; true'", "EDITOR=true sudoedit /etc/hosts"] {
        let ran = host.ssh("netop", &format!("sudo -g adm env {line}"));
        assert!(ran.err.contains("denied by policy (not-in-sudoers)"), "{line}: {ran:#?}");
    }
}

#[test]
fn a_link_that_a_user_can_change_is_imported_as_its_present_target() {
    let host = host!();
    host.by_hand("plain", "chmod 755 ~; ln -s /usr/bin ~/current").ok();
    let text = "Defaults secure_path=/usr/bin\nnetop ALL = NOPASSWD: /home/plain/current/whoami\n";
    assert!(install(&host, text).contains("so the rule is for its present target only"));
    assert_eq!(host.ssh("netop", "sudo /home/plain/current/whoami").ok(), "root");
}

#[test]
fn noexec_for_every_command_stops_helpers_and_not_the_editor() {
    let host = host!();
    let text = "Defaults secure_path=/usr/bin, noexec\nnetop ALL = NOPASSWD: ALL\n";
    install(&host, text);
    set_sudoers(&host, &permissive(text));
    host.ssh("netop", "sudo nice id").fails(126, "may start nothing");
    assert!(host.ssh("netop", "EDITOR=cat sudoedit /etc/hosts").ok().contains("localhost"));
}

#[test]
fn imported_rules_keep_a_user_from_changing_their_own_shell() {
    let host = host!();
    let text = "Defaults secure_path=/usr/bin\nnetop ALL = NOPASSWD: /usr/bin/env\n";
    assert!(install(&host, text).contains("chsh is denied"));
    host.ssh("netop", "chsh -s /bin/bash").fails(126, "keep-the-login-shell");
    host.ssh("netop", "sudo env chsh -s /bin/sh plain").ok();
}
