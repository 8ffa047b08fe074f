//! Code that a user can write, also through a rule's `write`, never runs as another user.

use crate::{
    host::{Host, SUPPORT},
    terminal::Terminal,
};
use serde_json::json;

const PUBLISH: &str = "{name: publish, match: {group: netops, run_as: root, command: [install, ln, rm]}, action: allow, confine: {read: '~', write: [/var/www, /usr/local/www]}}";

/// Gives netop `job` and `job.sh`. Each makes /tmp/ran if it runs as root.
fn with_job() -> Host {
    let host = Host::running();
    host.root(&format!(
        "set -e; rm -rf /var/www; mkdir /var/www /usr/local/www /var/tools; cd /home/netop
        echo 'int main(void) {{}}' | cc -o job {SUPPORT}/preload.c -x c -
        printf '#!/bin/sh\\n: >/tmp/ran\\n' >job.sh; echo 'open(\"/tmp/ran\", \"w\")' >platform.py
        chmod 755 job.sh; chown netop: *"
    ))
    .ok();
    host.write_program("/usr/local/bin/script", "#!/usr/bin/env bash\necho fine\n");
    host
}

fn set_rules(host: &Host, rules: &[&str]) {
    host.set_rules(&format!("version: 2\nrules: [{}]", rules.join(", ")));
}

/// `explain` has to agree with the login.
#[track_caller]
fn is_denied(host: &Host, line: &str, why: &str) {
    let ran = host.ssh("netop", line);
    assert!(ran.code != 0 && ran.err.contains(why) && !host.exists("/tmp/ran"), "{line}: {ran:#?}");
    let explain = format!("cd ~netop; sessionctl explain --json --user netop -- {line}");
    assert_eq!(host.root(&explain).json()["decision"], "deny", "{line}");
}

#[test]
fn as_another_user_the_loader_is_the_loader() {
    let host = host!(with_job());
    let whoami = "{match: {run_as: root, command: whoami}, action: allow}";
    set_rules(&host, &[PUBLISH, whoami]);
    host.ssh("netop", "sudo install job /var/www/ld.so && sudo whoami").ok();
    is_denied(&host, "sudo /var/www/ld.so /usr/bin/whoami", "lets you write to /var/www");
    is_denied(&host, "sudo /usr/local/loader /usr/bin/whoami", "no rule permits it as root");
    host.record(
        json!({"command": "/var/www/ld.so", "args": ["/usr/bin/whoami"], "decision": "deny"}),
    );
    // The file outlives the rule.
    set_rules(&host, &[whoami]);
    is_denied(&host, "sudo /var/www/ld.so /usr/bin/whoami", "no rule permits it as root");

    set_rules(
        &host,
        &[
            "{name: no-touch, match: {command: touch, by_sudo: true}, action: deny}",
            "{match: {run_as: root, command: /usr/local/loader}, action: allow}",
        ],
    );
    assert_eq!(host.ssh("netop", "sudo /usr/local/loader /usr/bin/whoami").ok(), "root");
    is_denied(&host, "sudo /usr/local/loader /usr/bin/touch /tmp/ran", "(no-touch)");
}

#[test]
fn a_path_outside_the_system_has_to_be_named_and_finds_no_interpreter() {
    let host = host!(with_job());
    let rule = |env: &str| {
        format!("{{match: {{run_as: root, command: script{env}}}, action: allow, starts: nothing}}")
    };
    set_rules(&host, &[PUBLISH, &rule("")]);
    let plant = "sudo install job /var/www/bash && sudo install job /usr/local/www/bash && sudo ln -s /usr/bin /var/www/bin";
    host.ssh("netop", plant).ok();
    assert_eq!(host.ssh("netop", "sudo script; sudo PATH=/usr/bin:/bin script").ok(), "fine\nfine");
    is_denied(&host, "sudo PATH=/usr/local/www script", "lets you write to /usr/local/www");
    for rules in [&[PUBLISH, &rule("")][..], &[&rule("")]] {
        set_rules(&host, rules);
        for path in
            ["/var/www", "/usr/bin:/var/www", "/var/www/bin", "/usr/../var/www", "/usr/bin:"]
        {
            is_denied(&host, &format!("sudo PATH={path} script"), "PATH has a directory");
        }
    }
    set_rules(&host, &[&rule(", env: [PATH]")]);
    is_denied(&host, "sudo PATH=/var/www script", "may start nothing");

    // Without `secure_path`, sudo passes the user's own value on.
    host.root("sed -i 's/, secure_path=.*//' /etc/sudoers").ok();
    set_rules(&host, &[&rule("")]);
    assert_eq!(host.ssh("netop", "sudo script").ok(), "fine");
    host.ssh("netop", "PATH=/var/www:$PATH sudo script").fails(1, "PATH has a directory");
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn a_program_or_a_script_that_a_rule_names_cannot_be_replaced_and_run() {
    let host = host!(with_job());
    host.root("cd /var/www; mkdir app; cp /bin/true tool; cp /usr/local/bin/script .; ln -s /var/www /var/site").ok();
    host.write_program("/usr/local/bin/hosted", "#!/var/www/tool\n");
    set_rules(
        &host,
        &[
            PUBLISH,
            "{name: named, match: {run_as: root, command: [/var/www/tool, /var/site/script, /var/www/link, '/var/www/app/*', hosted]}, action: allow}",
            "{match: {run_as: root, command: [bash, python3], args: [/var/www/script, '-u /var/www/script', -m platform]}, action: allow}",
        ],
    );
    // viewer cannot write there.
    host.write("/etc/sudoers.d/viewer", "viewer ALL=(ALL) NOPASSWD: ALL\n");
    let lines = "sudo /var/www/tool && sudo /var/site/script && sudo bash /var/www/script";
    assert_eq!(host.ssh("viewer", lines).ok(), "fine\nfine");
    host.ssh(
        "netop",
        "set -e; sudo install job /var/www/tool; sudo install job.sh /var/www/script; sudo rm -r /var/www/app
        sudo ln -s /usr/bin /var/www/app; sudo ln -s /usr/bin/touch /var/www/link",
    )
    .ok();
    // The daemon resolves the paths in the rules anew.
    host.restart_daemon();
    let written = "rule `publish` lets you write to /var/www";
    for line in [
        "/var/www/tool",
        "/var/site/script",
        "hosted",
        "bash /var/www/script",
        "/var/www/link /tmp/ran",
    ] {
        is_denied(&host, &format!("sudo {line}"), written);
    }
    is_denied(&host, "sudo python3 -u /var/www/script", "could be swapped");
    is_denied(&host, "sudo python3 -m platform", "/home/netop belongs to netop");
    host.ssh("netop", "cd /; sudo python3 -m platform").ok();
    for line in ["sudo touch /tmp/ran", "sudo /var/www/app/touch /tmp/ran"] {
        is_denied(&host, line, "no rule permits it as root");
    }
    let report = host.root("sessionctl check").out;
    for warning in [
        "does not permit /var/www/tool to the users whom rule `publish` lets write to /var/www",
        "`/var/www/app/*` matches nothing",
        "lets its users put files and links that root owns into /usr/local/www",
    ] {
        assert!(report.contains(warning), "{warning}: {report}");
    }
}

#[test]
fn no_form_of_arguments_runs_a_script_from_a_write_directory() {
    let host = host!(with_job());
    for line in [
        "nice python3 DIR/job",
        "stdbuf -oL sh DIR/job",
        "busybox sh DIR/job",
        "awk -fDIR/job",
        "perl -IDIR -Mstrict -e1",
        "bash --rcfile /etc/bash.bashrc DIR/job",
        "sh -c '. DIR/job'",
        "make -f DIR/job",
        "make -C DIR",
    ] {
        let (command, args) = line.split_once(' ').unwrap();
        let args = json!(["/var/www", "/var/tools"].map(|dir| args.replace("DIR", dir)));
        let rule = format!(
            "{{match: {{run_as: root, command: {command}, args: {args}}}, action: allow, starts: [python3, sh]}}"
        );
        set_rules(&host, &[PUBLISH, &rule]);
        host.root(": >/var/www/job; : >/var/tools/job").ok();
        let ran = |dir| host.ssh("netop", &format!("cd /; sudo {}", line.replace("DIR", dir)));
        assert!(ran("/var/www").err.contains("lets you write to /var/www"), "{line}");
        assert!(!ran("/var/tools").err.contains("denied"), "{line}");
    }
    let lists = "{match: {run_as: root, command: sh, args: \"-c 'ls /var/www'\"}, action: allow, starts: [ls]}";
    set_rules(&host, &[PUBLISH, lists]);
    assert_eq!(host.ssh("netop", "cd /var/www; sudo sh -c 'ls /var/www'").ok(), "job");
}

#[test]
fn a_login_from_before_the_user_joined_a_group_does_not_run_what_the_group_writes() {
    let host = host!(with_job());
    set_rules(&host, &[PUBLISH, "{match: {run_as: root, command: /var/www/tool}, action: allow}"]);
    host.write("/etc/sudoers.d/viewer", "viewer ALL=(ALL) NOPASSWD: ALL\n");
    host.root("cp /bin/true /var/www/tool; cp ~netop/job ~viewer").ok();
    let mut earlier = host.job("ssh viewer@localhost 2>&1");
    assert_eq!(earlier.ask("sudo /var/www/tool; echo $?"), "0");
    host.root("gpasswd -a viewer netops").ok();
    host.ssh("viewer", "sudo install job /var/www/tool").ok();
    assert!(earlier.ask("sudo /var/www/tool").contains("lets you write to /var/www"));
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn a_named_program_may_belong_to_root_and_to_its_target_and_to_nobody_else() {
    let host = host!(with_job());
    host.root("install -o daemon /bin/whoami /var/tools/theirs; install -m 775 -g adm /bin/whoami /var/tools/shared").ok();
    set_rules(
        &host,
        &["{match: {run_as: '*', command: ['/var/tools/*', '/home/netop/*']}, action: allow}"],
    );
    assert_eq!(host.ssh("netop", "sudo -u daemon /var/tools/theirs").ok(), "daemon");
    is_denied(&host, "sudo /var/tools/theirs", "belongs to daemon");
    is_denied(&host, "sudo /var/tools/shared", "is writable by its group");
    is_denied(&host, "sudo /home/netop/job", "belongs to netop");
    // A rule's `~` lets root write there, whoever owns the directory.
    host.root("chown -R root: /home/netop").ok();
    is_denied(&host, "sudo /home/netop/job", "is the user's home directory");
}

#[test]
fn an_interpreter_outside_the_system_needs_a_rule_too() {
    let host = host!(with_job());
    host.root("cp /bin/dash /var/tools/copy; ln -s /bin/dash /var/tools/link").ok();
    for name in ["copy", "link"] {
        host.write_program(
            &format!("/usr/local/bin/by-{name}"),
            &format!("#!/var/tools/{name}\necho fine\n"),
        );
    }
    let scripts = "{match: {run_as: root, command: [by-copy, by-link]}, action: allow}";
    set_rules(&host, &[scripts]);
    assert_eq!(host.ssh("netop", "sudo by-link").ok(), "fine");
    is_denied(&host, "sudo by-copy", "its interpreter /var/tools/copy is outside");
    set_rules(
        &host,
        &[
            scripts,
            "{match: {run_as: root, command: /var/tools/copy, args: /usr/local/bin/by-copy}, action: allow}",
        ],
    );
    assert_eq!(host.ssh("netop", "sudo by-copy").ok(), "fine");
}

#[test]
fn an_interpreter_is_not_approved_from_a_directory_that_the_user_can_write() {
    let host = host!(with_job());
    let ask =
        "{name: ask, match: {run_as: root}, action: approve, approvers: netops, starts: anything}";
    set_rules(&host, &[PUBLISH, ask]);
    host.ssh("netop", "sudo install platform.py job /var/www").ok();
    for (line, why) in [
        ("sudo python3 -mplatform", "/home/netop belongs to netop"),
        ("sudo python3 -c 'import platform'", "/home/netop belongs to netop"),
        ("sudo nice python3 -mplatform", "/home/netop belongs to netop"),
        ("sudo sh -c '. ./later'", "/home/netop belongs to netop"),
        ("sudo make", "/home/netop belongs to netop"),
        ("cd /tmp; sudo python3 -mplatform", "/tmp is writable"),
        ("cd /var/www; sudo python3 -mplatform", "lets you write to /var/www"),
        ("cd /; sudo make -f ~/job.sh", "/home/netop belongs to netop"),
        ("cd /; sudo make -C ~", "/home/netop belongs to netop"),
        ("cd /; sudo perl -I$HOME -Mstrict -e1", "/home/netop belongs to netop"),
        ("cd /; sudo make -C /var/www", "lets you write to /var/www"),
        ("cd /; sudo /var/www/job", "lets you write to /var/www"),
        ("cd /; sudo python3 /var/www/platform.py", "lets you write to /var/www"),
    ] {
        let ran = host.ssh("netop", line);
        assert!(
            ran.err.contains(why) && !ran.err.contains("sessionctl approve"),
            "{line}: {ran:#?}"
        );
    }
    for line in ["cd /; sudo python3 -mplatform", "sudo script", "sudo PATH=/var/www script"] {
        host.ssh("netop", line).fails(1, "sessionctl approve");
    }
    assert!(host.root("sessionctl approve").ok().contains("PATH=/var/www"));
}

#[test]
fn a_rule_that_lets_vi_write_all_of_etc_still_starts_it() {
    let host = host!(with_job());
    host.write("/etc/notes", "old\n");
    set_rules(
        &host,
        &["{match: {run_as: root, command: vi}, action: allow, confine: {write: /etc}}"],
    );
    let terminal = Terminal::login(&host, "vi", "netop");
    terminal.enter("sudo vi +s/old/new/ +wq /etc/notes; echo vi=$?");
    terminal.expect("vi=0");
    assert_eq!(host.read("/etc/notes"), "new\n");
}
