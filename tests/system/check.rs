//! What `sessionctl check` says about rules that are valid.

use crate::host::{CONFIG, Host, RULES};

/// The warnings and notes about some rules. They never change the exit status.
#[track_caller]
fn remarks(host: &Host, rules: &str) -> String {
    host.write(RULES, rules);
    let report = host.root("sessionctl check");
    let lines =
        report.ok().lines().filter(|line| !line.starts_with("ok") && !line.contains("Unlike"));
    Vec::from_iter(lines.filter(|line| !line.starts_with(' '))).join("\n")
}

/// Each case is a rule's `match`, its other keys, and a part of the remark, which may be empty.
#[track_caller]
fn expect(host: &Host, cases: &[(&str, &str, &str)]) {
    let mut wrong = Vec::new();
    for (fields, more, part) in cases {
        let rules = format!("version: 2\nrules: [{{match: {{{fields}}}, action: allow, {more}}}]");
        let said = remarks(host, &rules);
        if !said.contains(part) || said.is_empty() != part.is_empty() {
            wrong.push(format!("{fields}, {more}: expected `{part}`, but got `{said}`"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[track_caller]
fn expect_as_root(host: &Host, cases: &[(&str, &str)]) {
    for (fields, part) in cases {
        expect(host, &[(&format!("run_as: root, {fields}"), "", part)]);
    }
}

#[test]
fn a_rule_that_is_known_to_be_narrow_draws_no_warning() {
    let host = host!(Host::bare());
    host.write_program("/usr/local/bin/backup", "#!/bin/sh\n");
    let narrow = [
        "command: backup, args: ['', --full /srv/data]",
        "command: [id, df]",
        "command: python3, args: /usr/local/bin/backup",
        "command: docker, args: ['ps ?*', ps, 'restart shop-*']",
        "command: systemctl, args: ['status **', 'restart nginx*']",
        r"command: systemctl, args: '~^(restart|reload) (nginx|frr)(\.service)?$'",
        "command: dmesg, options: [-T, '--level *'], args: ''",
        "command: ss, options: [-t, -l, -n, -p]",
        "command: tail, args: ['-n * /var/log/*', '--lines=* /var/log/syslog']",
        r"command: cat, args: '~^/var/log/\w+$'",
        "command: grep, options: [-i], args: '* /var/log/*'",
        "command: grep, options: ['-e *'], args: /var/log/syslog",
        "command: find, args: '/var/log -name * -mtime +[0-9]*'",
        "command: ip, options: [], args: ['link set dev * up', 'addr **']",
        "command: sudoedit, args: /etc/motd",
        "command: chmod, args: 644 /srv/x",
        "command: psql, args: [-l, \"-c 'select 1'\"]",
    ];
    expect_as_root(&host, &narrow.map(|fields| (fields, "")));
    expect(&host, &[("user: netop, run_as: netop, command: bash", "", "")]);
}

#[test]
fn any_other_rule_for_another_user_draws_one() {
    let host = host!(Host::bare());
    host.write_program("/usr/local/bin/backup", "#!/bin/sh\n");
    #[rustfmt::skip]
    expect_as_root(&host, &[
        ("command: grep, options: ['-e *'], args: '* /var/log/syslog'", "on any file"),
        ("command: grep, args: '-ie x * /var/log/syslog'", "on any file"),
        ("command: grep, options: ['-f *'], args: /var/log/syslog", "-f is not known"),
        ("command: tail, options: ['-f *'], args: /var/log/syslog", "-f is not known"),
        ("command: dmesg", "an option that reads any file, and so amounts to root"),
        ("command: docker", "with any arguments"),
        ("command: docker, args: 'run *'", "not known to be narrow"),
        ("command: backup", "not known to be narrow: the user chooses its arguments"),
        ("command: backup, args: '--to *'", "not known to be narrow"),
        ("command: backup, args: '--config=/tmp/x'", "of their own in /tmp"),
        ("command: backup, args: ./x", "a directory that the user chooses"),
        ("command: backup, args: '', env: {TARGET: '*'}", "the value of TARGET"),
        ("command: '/opt/tools/*', args: ''", "one by one"),
        ("command: python3, args: x.py", "a directory that the user chooses"),
        ("command: bash, args: -l", "hands out a shell"),
        ("command: python3, args: -i /usr/local/bin/backup", "hands out a shell"),
        ("command: psql, args: '-c *'", "not known to be narrow"),
        ("command: passwd, args: ''", "what the user types"),
        ("command: docker, args: exec -it shop sh", "what the user types"),
        ("command: su, args: '-'", "run another command"),
        ("command: make, args: install", "working directory"),
        ("command: cat, args: notes", "a directory that the user chooses"),
        ("command: cat, args: /etc/shadow", "root's secrets"),
        ("command: cat, args: '/etc/sh*'", "root's secrets"),
        ("command: cat, args: '~^/var/log/.*$'", "on any file"),
        ("command: tee, args: /etc/cron.d/job", "take code or configuration"),
        ("command: systemctl, args: 'stop *'", "not known to be narrow"),
        ("command: ip, options: [], args: 'link set * * * *'", "not known to be narrow"),
        ("command: vtysh, args: \"-c 'show *'\"", "not known to be narrow"),
    ]);
    expect(&host, &[("run_as: plain, command: bash", "", "gives all the rights of `plain`")]);
    assert!(host.root("sessionctl check").ok().contains("remedy: add `confine`"));
}

#[test]
fn a_directory_that_a_user_owns_lets_a_link_lead_anywhere() {
    let host = host!(Host::bare());
    host.root("install -d -o netop /var/log/nginx; install -d /var/log/nginx/old").ok();
    let link = "in /var/log/nginx";
    #[rustfmt::skip]
    expect_as_root(&host, &[
        ("command: tail, args: '/var/log/nginx/*'", link),
        ("command: tail, args: /var/log/nginx/error.log", link),
        ("group: netops, command: tail, args: /var/log/nginx/error.log", link),
        ("user: netop, command: tail, args: '/var/log/nginx/old/*'", link),
        ("user: viewer, command: tail, args: /var/log/nginx/error.log", ""),
    ]);
    let rules = "version: 2\nrules:
- {match: {run_as: root, command: cp}, action: allow, confine: {write: /srv}}
- {match: {run_as: root, command: cat, args: /srv/x}, action: allow}";
    assert!(remarks(&host, rules).contains("in /srv, where a user can put a link"));
}

#[test]
fn a_shell_in_starts_draws_a_warning_unless_it_is_confined() {
    let host = host!(Host::bare());
    let narrow = "run_as: root, command: systemctl, args: status";
    #[rustfmt::skip]
    expect(&host, &[
        (narrow, "starts: [gzip, sh]", "has sh in `starts`"),
        (narrow, "starts: ['/usr/bin/*']", "in `starts`"),
        (narrow, "starts: anything", "start anything as root"),
        (narrow, "starts: [less, gzip]", ""),
        ("run_as: plain, command: id", "starts: [less]", "has less in `starts`"),
        ("command: id", "starts: [sh]", ""),
        ("command: id", "starts: [sh], starts_as: root", "has sh in `starts`"),
        ("run_as: root, command: zgrep", "starts: [sh], confine: {read: /var/log}", ""),
    ]);
}

#[test]
fn a_confined_rule_is_judged_by_what_it_grants() {
    let host = host!(Host::bare());
    host.root("install -d -o netop /var/log/app; mkdir /var/log/app/in; ln -s /srv /var/log/app/link; ln -s /etc /var/log/etc").ok();
    let root = "run_as: root, command: [less, vi, python3, tee, dmesg]";
    let code = "would trust them, and the rule then amounts to root";
    #[rustfmt::skip]
    expect(&host, &[
        (root, "confine: {read: [/var/log, /usr/share, /proc]}", ""),
        (root, "confine: {write: /srv}", code),
        (root, "confine: {write: '~'}", code),
        ("run_as: root, command: [tcpdump, rm]", "confine: {write: /srv}", "note "),
        (root, "confine: {capabilities: [net_raw, syslog], sockets: [inet, packet]}", ""),
        (root, "confine: {sockets: unix}", "warning /etc/session-wrapper/commands.yaml:2"),
        ("run_as: plain, command: psql", "confine: {sockets: unix}", "note "),
        (root, "confine: {capabilities: sys_admin}", "sys_admin, which can undo"),
        (root, "confine: {write: /etc/cron.d}", code),
        (root, "confine: {write: /etc/nginx}", code),
        (root, "confine: {write: /usr/local}", code),
        (root, "confine: {write: /var}", code),
        (root, "confine: {write: /var/log/etc}", code),
        ("run_as: plain, command: vi", "confine: {write: /etc}", ""),
        (root, "confine: {read: /}", "root's secrets"),
        (root, "confine: {read: /etc}", "root's secrets"),
        (root, "confine: {read: /root}", "root's secrets"),
        (root, "confine: {read: /dev}", "root's secrets"),
        (root, "confine: {read: /var/log/app/link}", "through a link, and /var/log/app belongs"),
        (root, "confine: {read: /var/log/app/in}", "a user who can write to /var/log/app"),
        (root, "confine: {read: /var/log/none}", "note "),
        ("command: [vi, bash]", "confine: {write: '~'}", "bash, which is on the allowlist"),
        ("command: vi", "starts: anything, confine: {write: '~'}", ""),
        ("run_as: root, command: bash", "confine: {}", ""),
    ]);
    host.root("mkdir /etc/session-wrapper/roles").ok();
    let role = "rules: [{match: {command: vi}, action: allow, confine: {read: /var/log/none}}]";
    host.write("/etc/session-wrapper/roles/web.yaml", role);
    assert_eq!(remarks(&host, "version: 2\ninclude: roles/web.yaml"), "");
}

#[test]
fn settings_under_which_confined_commands_are_denied_draw_a_warning() {
    let host = host!(Host::bare());
    for (config, part) in [
        ("verify = false", "`verify = false`"),
        ("profile.mode = 'session'", "the profile `session`"),
        ("profile.users.netop = 'smart'", "`smart` for the user netop"),
        ("profile.groups.netops = 'session'", "for the group netops"),
        ("profile.users.viewer = 'smart'", ""),
        ("profile.mode = 'prompt'", ""),
        ("profile.mode = 'audit'", ""),
    ] {
        host.write(CONFIG, config);
        expect(&host, &[("group: netops, run_as: root, command: cat", "confine: {}", part)]);
    }
}

#[test]
fn a_denial_that_takes_in_other_commands_names_them() {
    let host = host!(Host::bare());
    // Debian installs PostgreSQL's clients in this way.
    host.root("mkdir -p /usr/local/lib").ok();
    host.write_program("/usr/local/lib/pg_wrapper", "#!/bin/sh\n");
    host.root("cd /usr/local/bin; for name in dropdb psql; do ln -s ../lib/pg_wrapper $name; done")
        .ok();
    let deny = |command| format!("- {{match: {{command: {command}}}, action: deny}}\n");
    let said = |rules: String| remarks(&host, &format!("version: 2\nrules:\n{rules}"));
    assert!(said(deny("dropdb")).contains("also denies psql, since"));
    assert_eq!(said(deny("[/usr/local/bin/dropdb, psql]")).matches("local/lib").count(), 0);
    assert_eq!(said(deny("[bash, vi, chsh]")), "");
    let allow = "- {match: {command: psql}, action: allow}\n";
    assert_eq!(said(format!("{allow}{}", deny("/usr/local/bin/dropdb"))), "");
    let version_1 = format!("rules:\n{}", deny("/usr/local/bin/dropdb"));
    assert!(remarks(&host, &version_1).contains("also denies psql"));
    host.write(CONFIG, "profile.deny_binaries = ['/usr/local/bin/dropdb']");
    assert!(said(deny("chsh")).contains("denying dropdb also denies psql, since"));
}

#[test]
fn a_test_may_name_a_script_whose_interpreter_is_missing() {
    let host = host!();
    host.write_program("/usr/local/bin/old", "#!/usr/bin/absent\n");
    host.write(RULES, "version: 2\nrules: [{match: {command: old}, action: allow}]\ntests: [{run: old, expect: allow}]");
    assert!(host.root("sessionctl check").ok().contains("its test passes"));
    host.root("sessionctl explain --user netop -- /lib64/ld-linux-x86-64.so.2 /usr/bin/absent")
        .ok();
}
