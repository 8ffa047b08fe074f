//! What is denied never runs.

use crate::host::{CONFIG, Host, USUAL_RULES};
use serde_json::json;

const LINE: &str =
    "session-wrapper: /usr/local/bin/forbidden: denied by policy (no-forbidden): Ask first.\n";
pub const LOADER: &str = "/usr/local/loader";

#[test]
fn by_no_route() {
    let host = host!();
    host.write_program("/usr/local/bin/script", "#!/bin/sh\nforbidden /tmp/ran\n");
    host.root("ln -s /usr/local/bin/forbidden /tmp/link").ok();
    let loaded = format!("{LOADER} --library-path /lib /usr/local/bin/forbidden /tmp/ran");
    let mut routes = vec![
        ("forbidden /tmp/ran", 126),
        ("true | forbidden /tmp/ran", 126),
        ("bash -c 'sh -c \"forbidden /tmp/ran\"'", 126),
        ("script", 126),
        ("env A=1 forbidden /tmp/ran", 126),
        ("sudo forbidden /tmp/ran", 1),
        ("sudo sh -c 'forbidden /tmp/ran'", 126),
        ("/tmp/link /tmp/ran", 126),
        ("cd /usr/local && bin/../bin//./forbidden /tmp/ran", 126),
        ("exec -a ls forbidden /tmp/ran", 126),
        ("/dev/fd/7 /tmp/ran 7</tmp/link", 126),
        ("/proc/self/root/proc/thread-self/fd/7 /tmp/ran 7</tmp/link", 126),
        ("probe descriptor /tmp/link /tmp/ran", 126),
        ("probe dirfd /usr/local bin/forbidden /tmp/ran", 126),
        ("unshare -rm forbidden /tmp/ran", 126),
        ("session-wrapper --fail-policy open --profile audit -- forbidden /tmp/ran", 126),
        (&loaded, 126),
    ];
    if cfg!(target_arch = "x86_64") {
        routes.extend([
            ("probe i386 /tmp/link /tmp/ran", 126),
            ("probe x32 /tmp/link /tmp/ran", 126),
            ("exit32 /tmp/link /tmp/ran", 32),
        ]);
    }
    for (count, (route, code)) in routes.into_iter().enumerate() {
        let ran = host.ssh("netop", route);
        // The message begins with the path as it was typed.
        let denial = LINE.split_once("forbidden").unwrap().1;
        assert_eq!((ran.code, ran.err.matches(denial).count()), (code, 1), "{route}: {ran:#?}");
        assert!(!host.exists("/tmp/ran"), "{route}");
        let denial = json!({"command": "/usr/local/bin/forbidden", "args": ["/tmp/ran"], "decision": "deny", "outcome": "prevented"});
        assert_eq!(host.records(&denial).len(), count + 1, "{route}");
    }
    // The same program does leave its trace where nothing supervises it.
    host.ssh("plain", "forbidden /tmp/ran").ok();
    assert!(host.exists("/tmp/ran"));
}

#[test]
fn with_one_line_even_if_the_shell_tries_each_directory() {
    let host = host!();
    let ran = host.ssh(
        "netop",
        "ln -s /usr/local/bin again; PATH=/nowhere:/usr/local/bin:again /bin/dash -c 'forbidden x'",
    );
    assert_eq!(ran.err.matches(LINE).count(), 1, "{ran:#?}");
    assert_eq!(host.records(&json!({"decision": "deny"})).len(), 1);
    host.ssh("netop", "forbidden x 2>errors; echo after >>errors");
    assert!(host.read("/home/netop/errors").starts_with(LINE));
}

#[test]
fn nor_as_the_interpreter_of_a_script() {
    let host = host!();
    for line in [
        "/usr/local/bin/forbidden /tmp/ran",
        &format!("{LOADER} /usr/local/bin/forbidden"),
        "/home/netop/inner",
    ] {
        let script = format!(
            "echo '#!/usr/local/bin/forbidden /tmp/ran' >inner; echo \"#!{line}\" >s; chmod +x s inner; ./s"
        );
        host.ssh("netop", &script).fails(126, "/home/netop/s: denied by policy (no-forbidden)");
    }
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn nor_when_the_rules_change_while_it_is_run_again_and_again() {
    let host = host!();
    let rules = "rules: [{match: {command: /usr/bin/touch}, action: allow}]";
    let mut login = host.login("netop");
    host.set_rules(rules);
    host.root("install -d -o netop /tmp/ran").ok();
    login.send("n=0; while :; do touch /tmp/ran/$((++n)) 2>&- || { echo $n $?; break; }; done");
    host.wait_for("test -e /tmp/ran/3");
    host.set_rules(&rules.replace("allow", "deny"));
    let line = login.line();
    let (number, status) = line.split_once(' ').unwrap();
    let file = format!("/tmp/ran/{number}");
    assert_eq!((status, host.exists(&file)), ("126", false));
    host.record(json!({"args": [file], "decision": "deny", "outcome": "prevented"}));
}

#[test]
fn nor_from_a_job_that_outlives_the_login() {
    let host = host!();
    host.root("mkfifo -m 666 /tmp/go").ok();
    host.ssh("netop", "setsid sh -c 'read x </tmp/go; forbidden /tmp/ran; echo $? >/tmp/status' >/dev/null 2>&1 &").ok();
    host.wait_for("! pgrep -f '^sshd: netop'");
    host.root("echo >/tmp/go").ok();
    host.wait_for_no_wrapper();
    assert_eq!((host.read("/tmp/status").trim(), host.exists("/tmp/ran")), ("126", false));
}

/// Runs `probe race` on `command` for `tries` rounds, and returns its counts.
fn race(host: &Host, command: &str, tries: u32) -> serde_json::Value {
    let counts = host.ssh("netop", &format!("probe race {tries} {command}")).json();
    eprintln!("{command}: {counts}");
    counts
}

fn check_race(mut host: Host, command: &str) {
    host.timeout *= 4;
    let host = &host;
    let verified = race(host, command, 10_000);
    assert_eq!(verified["denied"], 0, "{verified}");
    assert!(verified["permitted"].as_u64() > Some(0), "{verified}");
    assert!(
        !host.records(&json!({"source": "verify", "decision": "deny"})).is_empty(),
        "no swap was ever tried"
    );

    host.write(CONFIG, "verify = false");
    assert!(
        (0..20).any(|_| race(host, command, 500)["denied"] != 0),
        "the race is never won, so it proves nothing"
    );
}

#[test]
fn nor_when_a_thread_rewrites_the_path() {
    let host = host!();
    host.root("cp /bin/true /usr/local/bin/exit-0; cp /bin/false /usr/local/bin/exit-1").ok();
    host.set_rules(
        "default_action: allow\nrules: [{match: {command: /usr/local/bin/exit-1}, action: deny}]",
    );
    check_race(host, "0 /usr/local/bin/exit-0");
}

#[test]
fn nor_when_a_thread_rewrites_the_arguments() {
    let host = host!();
    host.set_rules("default_action: allow\nrules: [{match: {command: /usr/bin/test, args: 0 = 1}, action: deny}]");
    check_race(host, "3 /usr/bin/test 0 = 0");
}

#[test]
fn nor_when_the_name_is_redirected_while_the_verdict_is_awaited() {
    let host = host!();
    let mut login = host.login("netop");
    login.ask("ln -s /bin/true link");
    host.signal_daemon("STOP");
    login.send("./link /tmp/ran 2>errors; echo $?");
    host.wait_for("ss -xH state established src /run/tacacs/tacacs.sock | awk '$2 > 0' | grep .");
    host.root("ln -sf /usr/local/bin/forbidden /home/netop/link").ok();
    host.signal_daemon("CONT");
    assert_eq!((login.line(), host.exists("/tmp/ran")), ("137".into(), false));
    host.record(
        json!({"command": "/usr/local/bin/forbidden", "source": "verify", "outcome": "prevented"}),
    );
}

#[test]
fn a_file_that_the_host_does_not_have_never_passes_under_its_name() {
    let host = host!();
    host.set_rules(
        "rules: [{match: {command: [/usr/local/bin/probe, '/usr/bin/*']}, action: allow}]",
    );
    for (script, name) in [
        ("probe memfd /usr/bin/touch /tmp/ran", "unnamed:/memfd:/usr/bin/touch"),
        (
            "unshare -rm sh -c 'mount --bind /usr/local/bin/forbidden /usr/bin/id; id /tmp/ran'",
            "unnamed:/usr/bin/id",
        ),
        (
            "cp /usr/local/bin/forbidden gone; exec 7<gone; rm gone; /dev/fd/7 /tmp/ran",
            "unnamed:/home/netop/gone",
        ),
        (&format!("ln -s /usr/bin/touch mine; {LOADER} ./mine /tmp/ran"), "unnamed:/usr/bin/touch"),
        (
            "cp /usr/local/bin/forbidden ld-linux.so.2; ./ld-linux.so.2 /usr/bin/true /tmp/ran",
            "/home/netop/ld-linux.so.2",
        ),
    ] {
        host.ssh("netop", script).fails(126, &format!("{name}: denied by policy"));
    }
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn permitting_one_tool_of_a_multi_call_program_permits_no_other() {
    let host = host!();
    host.root("cd /usr/local/bin; ln -s /bin/busybox whoami; ln -s /bin/busybox touch; cp /bin/busybox hostname; ln hostname mkdir").ok();
    host.set_rules("rules: [{match: {command: [/usr/local/bin/whoami, /usr/local/bin/hostname]}, action: allow}]");
    assert_eq!(
        host.ssh("netop", "/usr/local/bin/whoami; /usr/local/bin/hostname").ok(),
        "netop\nsandbox"
    );
    for script in [
        "exec -a touch /usr/local/bin/whoami",
        "exec -a mkfifo /usr/local/bin/whoami",
        "busybox touch",
        "exec -a mkdir /usr/local/bin/hostname",
    ] {
        host.ssh("netop", &format!("{script} /tmp/ran")).fails(126, "denied by policy");
    }
    host.set_rules(
        "default_action: allow\nrules: [{match: {command: /usr/local/bin/touch}, action: deny}]",
    );
    for script in
        ["/usr/local/bin/touch", "busybox touch", "busybox busybox touch", "exec -a touch busybox"]
    {
        host.ssh("netop", &format!("{script} /tmp/ran")).fails(126, "denied by policy");
    }
    assert_eq!(
        (host.ssh("netop", "busybox whoami").ok(), host.exists("/tmp/ran")),
        ("netop", false)
    );
}

#[test]
fn an_allowlist_entry_counts_only_while_the_user_cannot_change_the_file() {
    let host = host!();
    host.write(CONFIG, "allowlist = '/etc/session-wrapper/allowlist'");
    host.write("/etc/session-wrapper/allowlist", "/usr/local/bin/forbidden\n");
    host.ssh("netop", "forbidden /tmp/ran").ok();
    host.record(
        json!({"command": "/usr/local/bin/forbidden", "decision": "allow", "source": "allowlist"}),
    );
    for (change, back) in [
        ("chown netop forbidden", "chown root forbidden"),
        ("chmod o+w forbidden", "chmod o-w forbidden"),
        ("chown netop .", "chown root ."),
    ] {
        host.root(&format!("cd /usr/local/bin; {change}")).ok();
        host.ssh("netop", "forbidden /tmp/ran").fails(126, LINE);
        host.root(&format!("cd /usr/local/bin; {back}")).ok();
    }
    host.write(CONFIG, "builtin_allowlist = false");
    host.set_rules(&format!("{USUAL_RULES}  - {{match: {{command: /usr/bin/id}}, action: deny}}"));
    host.ssh("netop", "id").fails(126, "/usr/bin/id: denied by policy");
}

#[test]
fn the_calls_that_would_get_round_the_filter_fail() {
    let host = host!();
    let expected = "listener=EPERM filter=ok process_vm_writev=EPERM pidfd_getfd=EPERM userfaultfd=EPERM ptrace=EPERM";
    assert_eq!(host.ssh("netop", "sudo probe escapes").ok(), expected);
    assert!(!host.root("probe escapes").out.contains("EPERM"));
}

#[test]
fn nothing_runs_once_the_supervisor_is_dead() {
    let host = host!();
    let mut login = host.login("netop");
    let supervisor = login.ask("echo $PPID");
    login.send("probe escapes-later; /bin/true 2>/dev/null; echo $?");
    assert_eq!(login.line(), "waiting");
    host.root(&format!("kill -KILL {supervisor}")).ok();
    host.wait_for_exit(&supervisor);
    login.send("");
    let line = login.line();
    assert!(line.starts_with("listener=EPERM") && line.ends_with(" 126"), "{line}");
    assert!(login.ask("touch /tmp/ran").contains("not implemented") && !host.exists("/tmp/ran"));
    assert_eq!(login.finish(), 125);
}

#[test]
fn a_script_does_not_vouch_for_an_interpreter_that_was_swapped_under_it() {
    let host = host!();
    host.write_program("/usr/local/bin/listed", "#!/usr/local/lib/interpreter /tmp/ran\n");
    host.root("mkdir /usr/local/lib; ln -s /bin/true /usr/local/lib/interpreter").ok();
    host.write(CONFIG, "allowlist = '/etc/session-wrapper/allowlist'");
    host.write("/etc/session-wrapper/allowlist", "/usr/local/bin/listed");
    host.ssh("netop", "listed").ok();
    let swap = "mount -t tmpfs tmpfs /usr/local/lib; ln -s /usr/local/bin/forbidden /usr/local/lib/interpreter; listed";
    host.ssh("netop", &format!("unshare -rm sh -c '{swap}'"))
        .fails(126, "unnamed:/usr/local/bin/listed: denied by policy");
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn a_directory_that_the_host_does_not_have_never_passes_under_its_name() {
    let host = host!();
    host.set_rules("default_action: allow\nrules: [{match: {cwd: /var/log}, action: allow}, {match: {command: /bin/ls}, action: deny}]");
    host.ssh("netop", "cd /var/log; ls").ok();
    host.ssh("netop", "unshare -rm sh -c 'mount --rbind /etc /var/log; cd /var/log; ls'")
        .fails(126, "denied by policy");
    host.record(json!({"command": "/usr/bin/ls", "cwd": "unnamed:/var/log"}));
}

#[test]
fn a_denial_by_name_holds_for_the_program_behind_the_name() {
    let host = host!();
    host.root("cd /usr/local/bin; cp /bin/touch tool.real; ln -s tool.real tool; ln forbidden forbidden5.36").ok();
    host.set_rules(&format!("{USUAL_RULES}  - {{match: {{command: '*/tool'}}, action: deny}}"));
    for name in ["tool", "tool.real", "forbidden5.36"] {
        host.ssh("netop", &format!("{name} /tmp/ran")).fails(126, "denied by policy");
    }
}

#[test]
fn a_denial_names_what_was_typed_and_says_where_the_rules_are_listed() {
    let host = host!();
    host.write_program("/usr/local/bin/client_wrapper", "#!/bin/sh\n");
    host.root("ln -s client_wrapper /usr/local/bin/client").ok();
    host.set_rules("version: 2\nrules: []");
    let denied = host.ssh("netop", "client").err;
    let line = denied.lines().next().unwrap();
    assert!(line.starts_with("session-wrapper: /usr/local/bin/client: denied by policy"), "{line}");
    assert!(
        line.ends_with("(see `sessionctl list`)") && !line.contains("client_wrapper"),
        "{line}"
    );
    host.record(json!({"command": "/usr/local/bin/client_wrapper", "decision": "deny"}));
    // The command that a denial suggests must not itself be denied.
    assert!(host.ssh("netop", "sessionctl list").ok().contains("deny  all else"));
}
