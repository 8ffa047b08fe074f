//! What the audit log says about a login besides its commands, and finding things in it.

use crate::host::{AUDIT_LOG, AUTHD_CONFIG, RULES};
use serde_json::json;

#[test]
fn an_exit_is_shown_with_its_command_and_failures_can_be_listed() {
    let host = host!();
    let mut login = host.login("netop");
    login.ask("mkfifo go; cat go /none & ls /nonexistent; /bin/true");
    host.record(json!({"event": "exit", "exit_status": 0}));
    // Log enough between the exec and its exit that the tail of the log has only the exit.
    login.ask("for i in 1 2 3; do /bin/true $(printf %0100000d 1); done; : >go; wait");
    login.finish();
    host.wait_for_no_wrapper();
    let log = |options: &str| {
        let ran = host
            .root(&format!("sessionctl log {options} | cut -d ' ' -f 4- | sed 's/ .after .*//'"));
        ran.ok().to_owned()
    };
    let (ls, cat) = ("exit 2     /usr/bin/ls /nonexistent", "exit 1     /usr/bin/cat go /none");
    assert_eq!(log("--failed"), format!("{ls}\n{cat}"));
    assert_eq!(log("--failed -n 1"), cat);
    assert_eq!(log("--failed --command ls"), ls);
    assert_eq!(log("--event exit --command cat -n 1"), cat);
    assert!(log("").contains(ls) && !log("--command ls").contains("exit"));
    assert_eq!(
        host.root("sessionctl log --failed -n 1 --json").json()["args"],
        json!(["go", "/none"])
    );
}

#[test]
fn the_tree_has_a_command_under_its_sudo_also_in_old_records() {
    let host = host!();
    host.ssh("-tt netop", "sudo /bin/false; /bin/true").ok();
    let id = host.record(json!({"event": "session_end"}))["session"].as_str().unwrap().to_owned();
    host.root(&format!(
        r#"mkdir /tmp/old; sed -E 's/"parent_seq":[0-9]+,//' {AUDIT_LOG} >/tmp/old/audit.jsonl"#
    ))
    .ok();
    for state in ["", "--state-dir /tmp/old"] {
        let tree = host.root(&format!("sessionctl log --tree --session {id} {state}"));
        let line = |command: &str| {
            tree.ok().lines().find(|line| line[11..].trim_start().starts_with(command)).unwrap()
        };
        let depth = |command| line(command).find('/').unwrap();
        assert_eq!(depth("/usr/bin/false"), depth("/usr/bin/sudo") + 2, "{}", tree.out);
        assert!(line("/usr/bin/false").contains("exit 1 after"), "{}", tree.out);
    }
}

#[test]
fn it_names_the_host_and_the_key_or_certificate() {
    let host = host!();
    host.root(
        "cd /tmp; for name in ca user; do ssh-keygen -q -t ed25519 -N '' -f $name; done
        ssh-keygen -q -s ca -I ticket-7 -z 42 -n netop user.pub
        start-sshd 2201 -o ExposeAuthInfo=yes -o TrustedUserCAKeys=/tmp/ca.pub",
    )
    .ok();
    let print =
        |file: &str| host.root(&format!("ssh-keygen -lf {file} | cut -d ' ' -f 2")).ok().to_owned();
    host.ssh("-p 2201 netop", "true").ok();
    host.record(json!({"host": "sandbox", "authenticated_by": [{"method": "publickey", "key": print("/root/.ssh/id_ed25519.pub")}]}));
    host.ssh("-p 2201 -i /tmp/user netop", "true").ok();
    host.record(json!({"authenticated_by": [
        {"method": "publickey", "key": print("/tmp/user.pub"), "certificate_id": "ticket-7", "serial": 42, "ca": print("/tmp/ca.pub"), "principals": ["netop"]}
    ]}));
    assert!(host.root("sessionctl log").ok().contains("with certificate ticket-7 (serial 42"));
    host.ssh("netop", "true").ok();
    assert_eq!(host.record(json!({"event": "session_start"}))["authenticated_by"], json!(null));
}

#[test]
fn it_says_which_rules_are_in_force() {
    let host = host!();
    let digest =
        || format!("sha256:{}", &host.root(&format!("sha256sum {RULES} | sha256sum")).ok()[..64]);
    host.record(json!({"event": "rules", "digest": digest()}));
    host.write(RULES, "default_action: allow\n");
    let second = digest();
    host.record(json!({"event": "rules", "digest": second}));
    host.write(RULES, "default_action: maybe\n");
    host.wait_for("sessionctl log --event rules | grep 'rules not loaded: .*maybe'");
    let all = host.records(&json!({"event": "rules"}));
    assert_eq!((all.len(), &all[2]["digest"]), (3, &json!(second)));
}

#[test]
fn it_says_who_ran_kill_enable_and_disable_even_without_the_daemon() {
    let host = host!();
    let _login = host.login("viewer");
    let id = host.record(json!({"event": "session_start"}))["session"].clone();
    host.ssh("netop", &format!("sudo sessionctl kill {id}")).ok();
    host.record(json!({"event": "operator", "action": "kill", "target": id, "session": id, "user": "netop", "reporter": {"uid": 0}}));
    host.root("sessionctl enable plain").ok();
    host.record(json!({"event": "operator", "action": "enable", "target": "plain"}));
    host.stop_daemon("TERM");
    host.root("sessionctl disable plain").ok();
    host.start_daemon("");
    host.wait_for("sessionctl log --event operator | grep 'sessionctl disable plain'");
}

#[test]
fn common_secrets_are_masked_unless_that_is_turned_off() {
    let host = host!();
    let script =
        "/bin/echo curl -u bob:hunter2 --password=hunter2 https://bob:hunter2@example.com/";
    host.ssh("netop", script).ok();
    host.record(json!({"args": ["curl", "-u", "bob:***", "--password=***", "https://bob:***@example.com/"]}));
    assert!(!host.read(AUDIT_LOG).contains("hunter2"));
    host.write(AUTHD_CONFIG, "builtin_secrets = false");
    host.restart_daemon();
    host.ssh("netop", script).ok();
    host.record(json!({"original_command": script}));
}

#[test]
fn a_time_is_found_among_late_records_and_the_end_without_reading_it_all() {
    let host = host!();
    // Write one record per second into three files. Those in the middle of each were logged late.
    let time = |second: u32| {
        format!(
            "2020-01-01T{:02}:{:02}:{:02}.000000Z",
            second / 3600,
            second / 60 % 60,
            second % 60
        )
    };
    let is_late = |second: u32| (8000..12_000).contains(&(second % 20_000));
    for (dir, is_old) in [("/tmp/new", false), ("/tmp/old", true)] {
        host.root(&format!("mkdir {dir}")).ok();
        for (file, first) in [(".2", 0), (".1", 20_000), ("", 40_000)] {
            let line = |second: u32| {
                let stamps = match (is_old, is_late(second)) {
                    (true, _) => String::new(),
                    (_, true) => format!(r#""host":"h","logged":"{}","#, time(second)),
                    _ => r#""host":"h","#.into(),
                };
                let time = time(if is_late(second) { 1 } else { second });
                format!(
                    "{{\"v\":1,\"time\":\"{time}\",\"event\":\"lost\",{stamps}\"count\":{second}}}\n"
                )
            };
            host.write(
                &format!("{dir}/audit.jsonl{file}"),
                String::from_iter((first..first + 20_000).map(line)),
            );
        }
        let log = |options: &str| {
            host.root(&format!("strace -o /tmp/calls -e read sessionctl --state-dir {dir} log {options} | awk '{{print $2}}' | xargs")).ok().to_owned()
        };
        let bytes_read = || -> u64 {
            host.root("awk '{sum += $NF} END {print sum}' /tmp/calls").ok().parse().unwrap()
        };
        assert_eq!(log("-n 2"), "59998 59999");
        assert!(bytes_read() < 200_000);
        assert_eq!(log(&format!("--since {}", time(59_998))), "59998 59999");
        assert_eq!(
            log(&format!("--since {} --until {}", time(27_999), time(32_001))),
            "27999 32000"
        );
        assert_eq!(
            log(&format!("--since {} --until {} -n 3", time(39_998), time(40_002))),
            "39999 40000 40001"
        );
    }
}
