//! Version 2 rules, and the roles in the package.

use crate::{
    host::{CONFIG, Host, RULES, wait_until},
    terminal::Terminal,
};
use serde_json::json;

const DIR: &str = "/etc/session-wrapper";

fn with_scripts() -> Host {
    let host = Host::running();
    for name in ["run", "run-listed", "run-nothing", "run-anything"] {
        host.write_program(&format!("/usr/local/bin/{name}"), "#!/bin/sh\n. /tmp/step\n");
    }
    host
}

const STARTS: &str = "version: 2
rules:
  - { name: never, match: { command: forbidden }, action: deny }
  - { name: own, match: { command: date }, action: allow }
  - { name: judged, match: { command: run, run_as: [root, netop] }, action: allow }
  - { name: listed, match: { command: run-listed, run_as: [root, netop] }, action: allow, starts: [whoami, nice, forbidden] }
  - { name: barred, match: { command: run-nothing, run_as: [root, netop] }, action: allow, starts: nothing }
  - { name: free, match: { command: run-anything, run_as: [root, netop] }, action: allow, starts: anything, starts_as: viewer }
";

/// Each step is a command, what it then starts, and the rule that denies that, if any.
const STEPS: [(&str, &str, Option<&str>); 19] = [
    ("run", "id; date", None),
    ("run", "whoami", Some("default_action")),
    ("sudo run", "id", Some("default_action")),
    ("sudo run", "date", Some("default_action")),
    ("run-listed", "(nice whoami) | (id; sh -c whoami)", None),
    ("sudo run-listed", "nice nice whoami", None),
    ("run-listed", "uptime", Some("default_action")),
    ("run-listed", "forbidden /tmp/x", Some("never")),
    ("run-listed", "sudo whoami", Some("default_action")),
    ("run-nothing", "sh -c :", Some("barred")),
    ("run-nothing", "date", Some("barred")),
    ("run-anything", "uptime; sh -c 'whoami'", None),
    ("run-anything", "forbidden /tmp/x", Some("never")),
    ("run-anything", "sudo uptime", Some("default_action")),
    ("run-anything", "EDITOR=/bin/true sudoedit /etc/motd", Some("default_action")),
    ("run-anything", "run-nothing", Some("barred")),
    ("sudo run-anything", "setpriv --reuid viewer whoami", None),
    ("sudo run-anything", "setpriv --reuid plain whoami", Some("default_action")),
    ("whoami", "", Some("default_action")),
];

fn check_starts(profile: &str) {
    let host = host!(with_scripts());
    host.write(CONFIG, format!("profile.mode = '{profile}'"));
    host.set_rules(STARTS);
    for (count, (line, step, denied_by)) in STEPS.into_iter().enumerate() {
        // The step is read once, or a script that starts another would never end.
        host.write(
            "/tmp/step",
            format!("if [ -z \"$INNER\" ]; then export INNER=1; {step}; else id; fi"),
        );
        let ran = host.ssh("netop", line);
        wait_until("the login has ended", || {
            host.records(&json!({"event": "session_end"})).len() > count
        });
        let session = &host.record(json!({"event": "session_end"}))["session"];
        let denials = host.records(&json!({"session": session, "decision": "deny"}));
        assert_eq!(
            denials.first().map(|denial| denial["rule"].as_str().unwrap()),
            denied_by,
            "{line}: {step}: {ran:#?} {denials:#?}"
        );
    }
}

#[test]
fn starts_says_what_may_run_under_a_command() {
    check_starts("lockdown");
}

#[test]
fn the_audit_profile_records_the_verdicts_that_lockdown_would_give() {
    check_starts("audit");
}

#[test]
fn so_does_a_profile_that_kills() {
    check_starts("session");
}

#[test]
fn a_cover_outlasts_its_command_and_the_daemon() {
    let host = host!(with_scripts());
    host.set_rules(STARTS);
    host.root("mkfifo -m 666 /tmp/go").ok();
    host.write("/tmp/step", "(read x </tmp/go; whoami >/tmp/who) >/dev/null 2>&1 &");
    // Run enough execs for the supervisor to prune its table of programs twice.
    host.ssh("netop", "run-listed; for i in {1..2100}; do id; done").ok();
    host.restart_daemon();
    host.root("echo >/tmp/go").ok();
    host.wait_for_no_wrapper();
    assert_eq!(host.read("/tmp/who"), "netop\n");
}

#[test]
fn options_variables_and_interpreters() {
    let host = host!();
    host.write_program("/usr/local/bin/show", "#!/usr/bin/env python3\nprint('shown')\n");
    host.write_program("/usr/local/bin/job", "#!/bin/sh\necho $MODE\n");
    host.root("echo line >/var/log/x; install -d -o netop /home/netop/bin; ln -s /usr/local/bin/forbidden /home/netop/bin/python3").ok();
    host.set_rules(
        "version: 2
rules:
  - { match: { group: netops, run_as: root, command: tail, options: ['-n *', -q], args: '/var/log/*' }, action: allow }
  - { match: { run_as: [root, netop], command: show }, action: allow, starts: nothing }
  - { match: { run_as: root, command: job, env: { MODE: 'a*' } }, action: allow, starts: anything }
  - { match: { command: sudoedit, args: /etc/motd }, action: allow, starts: ['true'] }
  - { match: { command: date }, action: allow }",
    );
    for (line, out) in [
        ("sudo tail -qn5 /var/log/x", "line"),
        ("sudo -n -u root tail /var/log/x --lines=1", "line"),
        ("show; sudo show", "shown\nshown"),
        ("sudo job; sudo MODE=ab job", "\nab"),
        ("cd /etc; EDITOR=/bin/true sudo -e motd", ""),
    ] {
        assert_eq!(host.ssh("netop", line).ok(), out, "{line}");
    }
    for (line, why) in [
        ("tail /var/log/x", "tail: denied"),
        ("sudo date", "no rule permits it as root (see"),
        ("sudo tail -v /var/log/x", "no rule permits it as root with these arguments"),
        ("sudo -u plain tail /var/log/x", "no rule lets you run commands as plain"),
        ("sudo -g adm tail /var/log/x", "no rule permits these options"),
        ("python3 /usr/local/bin/show", "python3: denied"),
        ("PATH=$PWD/bin /usr/local/bin/show", "denied"),
        ("sudo MODE=b job", "the rule names MODE, but does not permit that value"),
        ("sudo OTHER=a job", "OTHER is set"),
        ("sudo PATH=$PWD/bin /usr/local/bin/job", "PATH has a directory that the user controls"),
        ("sudoedit /etc/motd /etc/shadow", "no rule permits editing that"),
        ("sudoedit -u plain /etc/motd", "sudoedit: denied"),
    ] {
        let ran = host.ssh("netop", line);
        assert!(ran.code != 0 && ran.err.contains(why), "{line}: {ran:#?}");
    }
}

#[test]
fn included_files_are_reloaded_as_one_and_a_fault_in_any_keeps_the_old_rules() {
    let host = host!();
    host.root(&format!("mkdir {DIR}/site.d")).ok();
    let part = |name: &str, text: &str| host.write(&format!("{DIR}/site.d/{name}"), text);
    part("a.yaml", "lists: {tools: [date]}\nrules: [{match: {command: $tools}, action: allow}]");
    host.set_rules("version: 2\ninclude: site.d/*.yaml");
    let permits = |command: &str| host.ssh("netop", command).code == 0;
    assert!(permits("date") && !permits("uptime"));
    part("b.yaml", "rules: [{match: {command: uptime}, action: allow}]");
    wait_until("a new file counts", || permits("uptime"));

    for (text, fault) in [
        (
            "\ninclude: missing.yaml",
            "b.yaml:2: cannot include /etc/session-wrapper/site.d/missing.yaml: cannot open",
        ),
        ("\n\ninclude: ../commands.yaml", "b.yaml:3: files include each other in a cycle"),
        (
            "rules:\n- {match: {command: $tols}, action: allow}",
            "b.yaml:2: there is no list named `tols`; did you mean `tools`?",
        ),
        ("lists:\n  a: [$b]\n  b: [$a]", "b.yaml:2: lists name each other in a circle"),
        (
            "lists:\n  tools: [x]",
            "b.yaml:2: the list `tools` is /etc/session-wrapper/site.d/a.yaml:1: defined here already",
        ),
        ("rules:\n- {match: {options: [n]}, action: allow}", "b.yaml:2: `n` is no option"),
        (
            "rules:\n- {match: {options: [-n]}, action: deny}",
            "b.yaml:2: `options` belongs in a rule that allows",
        ),
        (
            "rules:\n- {action: allow, starts: grep}",
            "b.yaml:2: `starts` is `nothing`, `anything`, or a list",
        ),
        ("tests:\n- {run: date}", "b.yaml:2: the test has no `expect`"),
        (
            "tests:\n- {run: date, expect: deny}",
            "b.yaml:2: the test `date` fails: it expects deny, but /usr/bin/date is permitted",
        ),
        ("tests:\n- {name: no clock, run: date, expect: deny}", "the test `no clock` fails"),
        ("default_action: allow", "b.yaml:1: only /etc/session-wrapper/commands.yaml can set"),
        ("version: 1", "b.yaml:1: an included file has to be of version 2"),
    ] {
        part("b.yaml", text);
        let report = host.root("sessionctl check");
        assert!(report.code == 1 && report.out.contains(fault), "{fault}: {report:#?}");
        wait_until(fault, || host.root("sessionctl status").out.contains(fault));
        assert!(permits("uptime"), "{text}");
    }
    part("b.yaml", "rules: []");
    wait_until("the mended file counts", || !permits("uptime"));
    host.root(&format!("chown netop {DIR}/site.d/b.yaml")).ok();
    wait_until("its owner is noticed", || {
        host.root("sessionctl status").out.contains("b.yaml belongs to netop")
    });
}

#[test]
fn after_a_restart_on_broken_files_the_last_good_rules_serve() {
    let host = host!();
    host.write(&format!("{DIR}/part.yaml"), "rules: [{match: {command: date}, action: allow}]");
    host.set_rules("version: 2\ninclude: part.yaml");
    host.root(&format!("rm {DIR}/part.yaml")).ok();
    host.set_rules("version: 2\nrulse: []");
    host.ssh("netop", "date").ok();
    host.ssh("netop", "uptime").fails(126, "denied by policy");
    let fault = "commands.yaml:2: unknown key `rulse`";
    for told in [
        host.read("/var/log/authd.log"),
        host.root("sessionctl status").out,
        host.root("sessionctl doctor").out,
    ] {
        assert!(told.contains(fault), "{told}");
    }
    host.write(RULES, "default_action: allow");
    wait_until("the mended file counts", || host.ssh("netop", "uptime").code == 0);
}

fn with_roles() -> Host {
    let host = Host::running();
    host.root(&format!("cp -r /run/project/packaging/roles {DIR}; echo 'viewer ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/viewer")).ok();
    host.set_rules(
        "version: 2\nlists: { helpdesk: viewer, own_files: viewer }\ninclude: roles/*.yaml",
    );
    host
}

#[test]
fn the_base_role_serves_a_login_completion_manuals_and_git() {
    let host = host!(with_roles());
    host.root("echo needle | gzip >/tmp/x.gz; printf '.TH X 1\\n.SH NAME\\nx \\\\- a page\\n' | gzip >/tmp/x.1.gz").ok();
    let terminal = Terminal::login(&host, "one", "viewer");
    for (typed, completed) in [
        ("systemctl stat", "systemctl status"),
        ("git checko", "git checkout"),
        ("ip link show l", "show lo"),
        ("ssh local", "ssh localhost"),
        ("tail /etc/passw", "passwd"),
    ] {
        terminal.tmux(&format!("send-keys C-u '{typed}' Tab"));
        terminal.expect(completed);
    }
    terminal.tmux("send-keys C-u");
    terminal.enter("echo needle | zgrep -f - /tmp/x.gz /tmp/x.gz; git init -q r; git -C r -c user.name=n -c user.email=n@example.net commit -qm m --allow-empty; git clone -q r s; man -l /tmp/x.1.gz");
    terminal.expect("x - a page");
    terminal.enter("q");
    terminal.expect("/tmp/x.gz:needle");
    assert_eq!(host.records(&json!({"decision": "deny"})), Vec::<serde_json::Value>::new());
    assert!(host.exists("/home/viewer/s/.git"));
}

#[test]
fn the_roles_do_their_jobs_and_only_one_amounts_to_root() {
    let host = host!(with_roles());
    host.ssh(
        "viewer",
        "sudo grep -c Server /var/log/sshd.log && sudo tail -5 /var/log/sshd.log && sudo ss -tlnp",
    )
    .ok();
    host.ssh("netop", "sudo ip addr add 192.0.2.1/32 dev lo && sudo ip -br addr | grep 192.0.2.1")
        .ok();
    host.root("command -v tcpdump || cp /bin/true /usr/local/bin/tcpdump").ok();
    host.ssh("netop", "sudo ip l s lo up && sudo ip l show lo && sudo tcpdump -D").ok();
    for (user, line) in [
        ("viewer", "sudo ip link set lo down"),
        ("viewer", "sudo dmesg -F /etc/shadow"),
        ("netop", "sudo ip netns exec x sh"),
        ("netop", "sudo ip l s dev lo xdpgeneric obj x.o sec xdp"),
        (
            "netop",
            "sudo tcpdump -i dbus://nonce-tcp:host=127.0.0.1,port=4000,noncefile=/etc/shadow",
        ),
        ("netop", "sudo apt-get update"),
    ] {
        host.ssh(user, line).fails(1, "no rule permits it as root");
    }
    let report = host.root("groupadd approvers; sessionctl check");
    assert!(!report.ok().contains("cannot tell"), "{report:#?}");
    let warnings: Vec<&str> =
        report.ok().lines().filter(|line| line.starts_with("warning")).collect();
    assert!(
        !warnings.is_empty()
            && warnings
                .iter()
                .all(|line| line.contains("amounts-to-root.yaml")
                    && line.ends_with("amounts to root")),
        "{report:#?}"
    );
}

#[test]
fn a_user_lists_what_they_may_run_and_nothing_of_others() {
    let host = host!(with_roles());
    host.write(crate::host::AUTHD_CONFIG, "root_only = true");
    host.root(&format!("chmod 700 {DIR}/roles")).ok();
    host.restart_daemon();
    let listed = host.ssh("viewer", "sessionctl list");
    assert!(
        listed.ok().contains("allow as root: dmesg [-T] [-w] [-l *] with no argument")
            && listed.out.ends_with("deny  all else\n"),
        "{listed:#?}"
    );
    assert!(!listed.out.contains("tcpdump") && !listed.out.contains("netops"));
    assert!(host.ssh("netop", "session-wrapper --list").ok().contains("tcpdump"));
    host.ssh("viewer", "session-wrapper --list --user netop").fails(125, "cannot be used with");
}

#[test]
fn migrate_keeps_the_verdicts_and_says_what_it_changes() {
    let host = host!();
    host.set_rules(
        "# Ours.\nrules:\n  # Logs.\n  - {match: {user: netop, command: /bin/tail, args: '-n * /var/log/*'}, action: allow}
  - {name: dump, match: {command: /usr/bin/hexdump}, action: allow}
  - {match: {group: netops, command: /usr/bin/sudo, args: ['tail **', 'date']}, action: allow}
  - {match: {command: '*/date', run_as: root, args: $HOME}, action: deny, message: 'No: never.'}
  - {match: {command: /bin/date}, action: allow}",
    );
    let verdicts = || {
        [
            "tail -n 1 /var/log/sshd.log",
            "sudo tail -n 1 /var/log/sshd.log",
            "sudo date",
            "sudo hexdump",
            "hd",
            "ls",
            "sudo -n date",
        ]
        .map(|line| !host.ssh("netop", line).err.contains("denied by policy"))
    };
    let before = verdicts();
    assert_eq!(before, [true, true, true, false, true, false, false]);
    let migrated = host.root("sessionctl migrate");
    assert!(
        migrated.out.starts_with("# Ours.\n")
            && migrated.out.contains("  # Logs.\n")
            && migrated.err.contains("give such a rule `starts`"),
        "{migrated:#?}"
    );
    host.set_rules(migrated.ok());
    assert_eq!(verdicts(), before, "{migrated:#?}");
    assert_eq!(host.root("sessionctl migrate").ok(), migrated.ok());
}

#[test]
fn check_warns_where_it_matters() {
    let host = host!();
    let remarks = |rules: &str| {
        host.write(RULES, rules);
        let report =
            host.root("sessionctl check | grep -E '^(warning|note|error)' | cut -d ' ' -f 2-");
        report.out
    };
    let rule = |fields: &str, more: &str| {
        remarks(&format!("version: 2\nrules: [{{match: {{{fields}}}, action: allow{more}}}]"))
    };
    for harmless in [
        "command: crontab, args: -l",
        "command: [vi, python3, find]",
        "run_as: root, command: systemctl, args: 'restart nginx*'",
        "run_as: root, command: tail, args: '-n * /var/log/*'",
        "run_as: root, command: grep, options: [-i], args: '* /var/log/*'",
        "run_as: root, command: tee, args: /sys/x",
    ] {
        assert_eq!(rule(harmless, ""), "", "{harmless}");
    }
    for root in [
        "command: bash",
        "command: less, args: '/var/log/*'",
        "command: tee",
        "command: tail, args: '* /var/log/*'",
        "command: tail, args: '-q ** /var/log/x'",
        "command: grep, args: '* /var/log/*'",
        "command: cat, args: '/tmp/*'",
        "command: cat, args: '/home/*/notes'",
        "command: '*'",
        "command: dpkg, args: '-i /srv/*.deb'",
        "command: systemctl",
        "command: id, env: {LD_PRELOAD: '*'}",
        "command: sudoedit, args: '/etc/*'",
    ] {
        assert!(rule(&format!("run_as: root, {root}"), "").contains("amounts to root"), "{root}");
    }
    for (made, whom, is_open) in [
        ("-m 1777", "", true),
        ("-m 775 -g netops", "group: netops,", true),
        ("-m 775 -g netops", "user: netop,", true),
        ("-m 555 -o netop", "group: netops,", true),
        ("-m 755 -o netop", "user: netop,", true),
        ("-m 755 -g netops", "group: netops,", false),
        ("-m 775 -o plain -g plain", "group: netops,", false),
        ("-m 775 -g netops", "user: viewer,", false),
    ] {
        host.root(&format!("rm -rf /var/log/app; install -d {made} /var/log/app/inbox")).ok();
        let said = rule(&format!("{whom} run_as: root, command: cat, args: '/var/log/*'"), "");
        let warns = said.contains("in /var/log/app/inbox, where a user can put a link");
        assert_eq!(warns, is_open, "{made}, {whom} {said}");
    }
    let any_unit = rule("run_as: root, command: systemctl, args: 'restart *'", "");
    assert!(any_unit.contains("starts any unit"), "{any_unit}");
    assert!(rule("command: crontab", "").contains("outside any login"));
    assert!(rule("command: git", ", starts: anything").contains("permits every command"));
    let version_1 = "rules: [{match: {command: [/usr/bin/sudo, /usr/bin/pgrep]}, action: allow}]";
    assert!(!remarks(version_1).contains("amounts"));
}

#[test]
fn explain_follows_a_command_to_its_end_and_shows_the_nearest_rules() {
    let host = host!(with_roles());
    host.write_program("/usr/local/bin/show", "#!/usr/bin/env python3\n");
    let text = host.root("sessionctl explain --user viewer -- sudo dmesg -C").out;
    let expected = [
        "/usr/bin/sudo dmesg -C\nallow, by run_as",
        "/usr/bin/dmesg -C | as root\ndeny, by default_action",
        "not kernel-messages (/etc/session-wrapper/roles/helpdesk.yaml:31): `-C` is not among its options",
    ];
    assert!(
        expected.iter().all(|part| text.contains(part)) && text.matches("\n  not ").count() <= 3,
        "{text}"
    );
    host.set_rules("version: 2\nrules: [{match: {command: id}, action: allow}, {match: {command: sudo}, action: allow}]");
    let text = host.root("sessionctl explain --user viewer -- sudo id").out;
    assert!(text.contains("it has no `run_as`, so it is for the login's own user"), "{text}");

    host.set_rules("version: 2\nrules: [{match: {run_as: root, command: [env, show], env: {A: b}}, action: allow}]");
    for line in
        ["sudo env A=b show", "sudo env PYTHONPATH=/tmp show", "sudo -s", "env sudo -e /etc/motd"]
    {
        let explained =
            host.root(&format!("sessionctl explain --json --user netop -- {line}")).json();
        host.ssh("netop", line);
        let recorded = host.records(&json!({"event": "exec"})).pop().unwrap();
        assert!(
            explained["subject"]
                .as_str()
                .unwrap()
                .starts_with(recorded["command"].as_str().unwrap()),
            "{line}: {explained}"
        );
        assert_eq!(
            (&explained["decision"], &explained["rule"]),
            (&recorded["decision"], &recorded["rule"]),
            "{line}"
        );
    }
}

#[test]
fn suggest_drafts_additions_from_denials() {
    let host = host!(with_scripts());
    let rules = "rules: [{match: {command: [run, ls], run_as: [root, netop]}, action: allow}, {match: {command: forbidden}, action: deny}]";
    host.set_rules(&format!("version: 2\n{rules}"));
    host.write("/tmp/step", "whoami");
    let work = ["sudo run", "sudo tail -n 2 /var/log/sshd.log", "uptime", "sudo -u plain whoami"];
    for line in work.iter().chain(&["ls", "forbidden x", "sudo LD_PRELOAD=/tmp/x ls"]) {
        host.ssh("netop", line);
    }
    let draft = host.root("sessionctl suggest --denied");
    assert!(
        !draft.ok().contains("forbidden")
            && !draft.out.contains("command: ls")
            && draft.out.contains("sudo ls, with LD_PRELOAD")
            && draft.out.contains("starts: [whoami]"),
        "{}",
        draft.out
    );
    host.write(&format!("{DIR}/more.yaml"), draft.ok());
    host.set_rules(&format!("version: 2\ninclude: more.yaml\n{rules}"));
    for line in work {
        host.ssh("netop", line).ok();
    }
}

#[test]
fn rules_drafted_from_one_day_of_work_serve_for_the_next() {
    let host = host!();
    host.root("mount -t tmpfs tmpfs /srv").ok();
    crate::admin_work::check(&host);
}
