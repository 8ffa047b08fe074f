//! `sessionctl search`, and the filters that it shares with `log`.

use crate::host::{AUDIT_LOG, CONFIG};
use serde_json::json;

#[test]
fn it_finds_text_in_commands_copied_files_and_screens_and_the_reading_is_recorded() {
    let host = host!();
    host.write(CONFIG, "recording = 'output'");
    host.root("mkdir -m 777 /tmp/keys; echo x >/tmp/keys/id_rsa").ok();
    host.ssh("netop", "ls /tmp/keys; echo PGPASSWORD=hunter$((1 + 1))").ok();
    host.ssh("viewer", "cd /tmp/keys; wc -c id*a >/dev/null").ok();
    host.root("scp viewer@localhost:/tmp/keys/id_rsa /tmp/copy").ok();
    host.wait_for_no_wrapper();
    let ids = host.records(&json!({"event": "session_start"}));
    let [shown, named, copied] = [0, 1, 2].map(|login| ids[login]["session"].as_str().unwrap());
    let found = |options: &str| {
        let ran = host.root(&format!("sessionctl search --json {options} | jq -r '[.session, .found_in] | join(\" \")' | uniq"));
        Vec::from_iter(ran.ok().lines().map(String::from))
    };
    let all = found("id_rsa");
    assert_eq!(all[..2], [format!("{shown} screen"), format!("{named} exec")]);
    assert!(all.contains(&format!("{copied} file")), "{all:?}");
    assert!(!all.contains(&format!("{copied} screen")), "{all:?}");
    assert_eq!(found("-i 'WC -c ID_' --user viewer"), [format!("{named} exec")]);
    assert_eq!(found("id_rsa --user netop"), [format!("{shown} screen")]);
    for options in [
        "ID_RSA",
        "id_rsa --since 2999-01-01",
        "id_rsa --host other",
        "id_rsa --decision deny",
        "hunter2",
    ] {
        assert_eq!(found(options), [""; 0], "{options}");
    }
    let line = host.root(&format!("sessionctl search id_rsa --session {shown}")).ok().to_owned();
    assert!(
        line.starts_with(&format!("sandbox {shown} 20")) && line.ends_with("Z netop id_rsa"),
        "{line}"
    );
    host.record(json!({"event": "operator", "action": "search", "target": shown, "user": "root"}));
    host.by_hand("plain", &format!("sudo sessionctl replay --text {named}")).ok();
    host.record(json!({"event": "operator", "action": "replay", "session": named}));
}

#[test]
fn typed_and_run_as_choose_among_the_commands() {
    let host = host!();
    host.write_program("/usr/local/bin/tidy", "#!/bin/sh\n/bin/true from-script; exit 3\n");
    host.ssh("netop", "tidy; sudo nice /bin/true direct; sudo tidy; :").ok();
    host.wait_for_no_wrapper();
    let commands = |options: &str| {
        host.root(&format!(
            "sessionctl log --json {options} | jq -r .command | sed 's,.*/,,' | xargs"
        ))
        .ok()
        .to_owned()
    };
    assert_eq!(commands("--typed"), "tidy sudo nice true sudo tidy");
    assert_eq!(commands("--typed --run-as root"), "nice true tidy");
    assert_eq!(commands("--typed -n 2"), "sudo tidy");
    assert_eq!(commands("--run-as root"), "nice true tidy true");
    assert_eq!(commands("--failed --run-as root"), "tidy");
}

#[test]
fn since_and_host_work_on_the_concatenated_logs_of_several_hosts() {
    let host = host!();
    host.stop_daemon("TERM");
    // The first host's log is the most recent, and each is long enough for a binary search.
    let record = |(name, day): (&str, u32), number: u32| {
        let time = format!("2030-01-{day:02}T00:{:02}:{:02}.000000Z", number / 60, number % 60);
        format!(
            "{{\"v\":1,\"time\":\"{time}\",\"event\":\"exec\",\"session\":\"s\",\"user\":\"u\",\"host\":\"{name}\"}}\n"
        )
    };
    let logs = [("a", 9), ("b", 2), ("c", 3)]
        .map(|of| String::from_iter((0..1000).map(|number| record(of, number))));
    host.write(AUDIT_LOG, logs.concat());
    let count =
        |options: &str| host.root(&format!("sessionctl log {options}")).ok().lines().count();
    assert_eq!(
        ["--since 2030-01-05", "--since 2030-01-03", "--host b", "--host '[ab]'"].map(count),
        [1000, 2000, 1000, 2000]
    );
}

#[test]
fn many_exits_whose_execs_are_long_past_all_get_their_commands() {
    let host = host!();
    host.stop_daemon("TERM");
    let line = |day, fields: String| {
        format!(
            "{{\"v\":1,\"time\":\"2030-01-0{day}T00:00:00.000000Z\",\"session\":\"s\",\"host\":\"h\",{fields}}}\n"
        )
    };
    let execs =
        (0..50).map(|seq| line(1, format!(r#""event":"exec","seq":{seq},"command":"/job{seq}""#)));
    let exits = (0..50)
        .map(|seq| line(2, format!(r#""event":"exit","exec_seq":{seq},"elapsed_ms":86400000"#)));
    host.write(AUDIT_LOG, String::from_iter(execs.chain(exits)));
    let shown = host.root("sessionctl log --since 2030-01-02 --json | jq -r .command");
    assert_eq!(shown.out, String::from_iter((0..50).map(|seq| format!("/job{seq}\n"))));
}
