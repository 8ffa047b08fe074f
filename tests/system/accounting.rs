//! TACACS+ accounting, and the spool behind it.

use crate::{
    host::{AUDIT_LOG, AUTHD_CONFIG, Host, PROJECT, SUPPORT, wait_until},
    tacacs::{received, session, set_policy, with_servers},
};
use serde_json::{Value, json};

fn attribute<'a>(request: &'a Value, name: &str) -> Option<&'a str> {
    request["args"]
        .as_array()?
        .iter()
        .find_map(|arg| arg.as_str()?.strip_prefix(name)?.strip_prefix('='))
}

pub fn await_empty_spool(host: &Host) {
    wait_until("the spool is empty", || {
        host.root("sessionctl status --json").json()["spool_records"] == 0
    });
}

#[test]
fn a_login_has_a_start_a_stop_and_a_record_for_each_command_that_ran() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    host.root("start-sshd").ok();
    let script = "id; sleep 1; forbidden";
    (0..2).for_each(|_| drop(host.ssh("netop", script)));
    wait_until("both logins are accounted for", || received(&host, 4949, "stop").len() == 4);
    let (starts, stops) = (received(&host, 4949, "start"), received(&host, 4949, "stop"));
    for request in starts.iter().chain(&stops) {
        assert_eq!(
            (&request["remote_address"], attribute(request, "ssh_original_command")),
            (&json!("127.0.0.1"), Some(script))
        );
    }
    assert_eq!(
        (attribute(&stops[0], "cmd"), attribute(&stops[0], "cmd-arg")),
        (Some("/usr/bin/sleep"), Some("1"))
    );
    assert_eq!(attribute(&stops[1], "task_id"), attribute(&starts[0], "task_id"));
    assert!(attribute(&stops[1], "elapsed_time").unwrap().parse::<u32>().unwrap() >= 1);
    let ids: std::collections::HashSet<_> =
        stops.iter().map(|stop| attribute(stop, "task_id")).collect();
    assert_eq!(ids.len(), 4);
}

#[test]
fn two_thousand_commands_arrive_in_order_through_an_outage_and_a_crash() {
    let (host, servers) =
        host!(with_servers(&[4949], "methods = ['tacacs', 'local']\ntacacs.dead_time_ms = 200"));
    host.root("start-sshd").ok();
    let mut login = host.login("netop");
    let mut run = |range: &str| {
        assert_eq!(
            login.ask(&format!("for i in {{{range}}}; do /bin/true $i || echo failed; done")),
            ""
        )
    };
    run("1..500");
    host.root(&format!("kill -KILL {}", servers[0].1)).ok();
    run("501..1200");
    host.stop_daemon("KILL");
    host.start_daemon("");
    run("1201..1800");
    assert!(host.root("sessionctl status --json").json()["spool_records"].as_u64() >= Some(1300));
    let _server = host.tacacs_server(4949);
    // Kill the daemon once more while it is draining the spool.
    wait_until("it catches up", || received(&host, 4949, "stop").len() > 600);
    host.stop_daemon("KILL");
    host.start_daemon("");
    run("1801..2000");
    await_empty_spool(&host);
    let stops = received(&host, 4949, "stop");
    let mut numbers: Vec<u32> =
        stops.iter().filter_map(|stop| attribute(stop, "cmd-arg")?.parse().ok()).collect();
    numbers.dedup();
    assert_eq!(numbers, Vec::from_iter(1..=2000));
}

#[test]
fn what_a_full_spool_drops_is_counted_in_the_log_and_at_the_server() {
    let (host, _servers) = host!(with_servers(
        &[4949],
        "methods = ['tacacs', 'local']\ntacacs = { spool_max_bytes = 4096, dead_time_ms = 100 }"
    ));
    host.write("/tmp/tacacs-4949.mode", "not-tacacs");
    session(&host, "for i in {1..48}; do /bin/true $i; done").ok();
    host.write("/tmp/tacacs-4949.jsonl", "");
    host.write("/tmp/tacacs-4949.mode", "");
    wait_until("the loss is announced", || {
        received(&host, 4949, "stop")
            .iter()
            .any(|stop| attribute(stop, "event") == Some("records_lost"))
    });
    let mut stops = received(&host, 4949, "stop");
    let lost: u64 = attribute(&stops.pop().unwrap(), "count").unwrap().parse().unwrap();
    let arrived = stops.len() + received(&host, 4949, "update").len();
    assert!(lost > 0 && arrived as u64 + lost == 2 * 48 + 1, "{lost} {stops:#?}");
    let logged = || {
        host.records(&json!({"event": "lost", "source": "accounting"}))
            .iter()
            .filter_map(|record| record["count"].as_u64())
            .sum::<u64>()
    };
    wait_until("the log has the same count", || logged() == lost);
}

#[test]
fn secrets_are_masked_everywhere_but_in_the_authorization() {
    let (host, _servers) = host!(with_servers(
        &[4949],
        "secrets = ['config snmp community replace * *', 'forbidden --key=*']"
    ));
    host.stop_daemon("TERM");
    host.start_daemon("-vvvv");
    host.root("start-sshd; cp /bin/true /usr/local/bin/config").ok();
    for command in [
        "config snmp community replace hush1 hush2",
        "sudo config snmp community replace hush1 'and hush2'",
        "sudo sh -c 'config snmp community replace hush1 hush2; id'",
    ] {
        host.ssh("netop", command).ok();
    }
    let diagnosed = host.root("session-wrapper -vvvv -- config snmp community replace hush1 hush2");
    assert!(diagnosed.err.contains("config") && !diagnosed.err.contains("hush"), "{diagnosed:#?}");
    host.ssh("netop", "forbidden --key=hush3").fails(126, "denied by policy");
    host.record(json!({"decision": "deny", "args": ["--key=***"]}));
    await_empty_spool(&host);
    let accounted =
        json!([received(&host, 4949, "start"), received(&host, 4949, "stop")]).to_string();
    for text in [&accounted, &host.read(AUDIT_LOG), &host.read("/var/log/authd.log")] {
        assert!(text.contains("replace *** ***") && !text.contains("hush"), "{text}");
    }
    host.record(json!({"command": "/usr/local/bin/config", "args": ["snmp", "community", "replace", "***", "***"], "run_as": "root"}));
    assert!(json!(received(&host, 4949, "authorize")).to_string().contains("cmd-arg=hush2"));
}

#[test]
fn a_record_that_a_server_will_not_have_is_set_aside_and_the_rest_go_on() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    let picks = |word: &str| format!("^task_id.*cmd-arg={word}");
    set_policy(&host, json!({"error_on": picks("error"), "hang_up_on": picks("hang-up")}));
    session(&host, "for word in 1 error hang-up error 2 hang-up 3; do /bin/true $word; done").ok();
    let words = || -> Vec<String> {
        let stops = received(&host, 4949, "stop");
        stops.iter().filter_map(|stop| Some(attribute(stop, "cmd-arg")?.into())).collect()
    };
    wait_until("the four are announced", || {
        let stops = received(&host, 4949, "stop");
        stops.iter().filter_map(|stop| attribute(stop, "count")?.parse::<u32>().ok()).sum::<u32>()
            == 4
    });
    assert_eq!(words(), ["1", "2", "3"]);
    assert_eq!(host.root("sessionctl status --json").json()["records_set_aside"], 4);
    host.record(json!({"event": "lost", "source": "accounting"}));

    // Requeue the records as the manual describes.
    set_policy(&host, json!({}));
    await_empty_spool(&host);
    host.stop_daemon("TERM");
    host.root(
        r#"cd /var/lib/session-wrapper/spool; last=$(ls [0-9]* | tail -n 1)
        mv set-aside.jsonl "$(printf %012d.jsonl $((10#${last%.jsonl} + 1)))""#,
    )
    .ok();
    host.start_daemon("");
    await_empty_spool(&host);
    assert_eq!(words()[3..], ["error", "hang-up", "error", "hang-up"]);
}

#[test]
fn a_record_is_set_aside_although_the_server_refuses_the_probe_too() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    set_policy(&host, json!({"hang_up_on": "^task_id.*(cmd-arg=bad|event=)"}));
    session(&host, "/bin/true bad; /bin/true good; :").ok();
    wait_until("the next record arrives", || {
        received(&host, 4949, "stop").iter().any(|stop| attribute(stop, "cmd-arg") == Some("good"))
    });
    assert_eq!(host.root("sessionctl status --json").json()["records_set_aside"], 1);
}

#[test]
fn nothing_is_set_aside_while_a_server_refuses_every_record() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    for (refusal, logins) in ["error_on", "hang_up_on"].into_iter().zip(1..) {
        let requests = || {
            host.root("sessionctl status --json").json()["servers"][0]["requests"].as_u64().unwrap()
        };
        set_policy(&host, json!({refusal: "^task_id"}));
        session(&host, "/bin/true").ok();
        let before = requests();
        wait_until("it has tried for a while", || requests() >= before + 6);
        set_policy(&host, json!({}));
        wait_until("all arrive", || {
            let mut stops = received(&host, 4949, "stop");
            stops.dedup_by_key(|stop| stop["args"].clone());
            stops.len() == 2 * logins
        });
    }
    assert_eq!(host.root("sessionctl status --json").json()["records_lost"], 0);
}

#[test]
fn the_audisp_style_has_the_whole_line_in_a_start_and_a_stop() {
    let (host, _servers) = host!(with_servers(&[4949], "tacacs.accounting_style = 'audisp'"));
    session(&host, "/bin/true a 'b c'; :").ok();
    wait_until("the login is accounted for", || received(&host, 4949, "stop").len() == 2);
    let of_command = |call| {
        received(&host, 4949, call).into_iter().find(|one| attribute(one, "cmd").is_some()).unwrap()
    };
    let (start, stop) = (of_command("start"), of_command("stop"));
    assert_eq!(attribute(&start, "cmd"), Some("/usr/bin/true a b c"));
    assert_eq!(attribute(&stop, "cmd").unwrap().trim_end_matches(" exit=0"), "/usr/bin/true a b c");
    assert_eq!(attribute(&start, "task_id"), attribute(&stop, "task_id"));
    assert!(attribute(&start, "task_id").unwrap().parse::<i32>().is_ok());
}

#[test]
fn an_exit_is_logged_and_reaches_the_server_in_either_style() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    let report = format!(
        "python3 {SUPPORT}/agent_v1.py exit unix:/run/tacacs/tacacs.sock netop 3 /bin/false x"
    );
    host.root(&report).ok();
    let logged =
        host.record(json!({"event": "exit", "exec_seq": 7, "exit_status": 3, "elapsed_ms": 2500}));
    assert_eq!((&logged["command"], &logged["decision"]), (&Value::Null, &Value::Null));
    await_empty_spool(&host);
    assert_eq!(attribute(&received(&host, 4949, "update")[0], "exit_status"), Some("3"));
    assert_eq!(received(&host, 4949, "stop").len(), 0);

    let table = host.tacacs_table("127.0.0.1:4949");
    host.write(AUTHD_CONFIG, format!("tacacs.accounting_style = 'audisp'\n{table}"));
    host.restart_daemon();
    host.root(&report).ok();
    await_empty_spool(&host);
    assert_eq!(attribute(&received(&host, 4949, "stop")[0], "cmd"), Some("/bin/false x exit=3"));
}

#[test]
fn a_spool_that_the_first_release_wrote_is_delivered_whole() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    host.stop_daemon("TERM");
    let stored = "tests/data/format-1/spool";
    host.root(&format!("cd /var/lib/session-wrapper; rm -r spool; cp -r /run/project/{stored} ."))
        .ok();
    host.start_daemon("");
    await_empty_spool(&host);
    let read = |name: &str| std::fs::read_to_string(format!("{PROJECT}/{stored}/{name}")).unwrap();
    let delivered =
        serde_json::from_str::<Value>(&read("cursor")).unwrap()["offset"].as_u64().unwrap();
    let waiting =
        read("000000000001.jsonl").split_off(delivered as usize) + &read("000000000002.jsonl");
    let arrived = host.json_lines("/tmp/tacacs-4949.jsonl");
    assert_eq!((arrived.len(), waiting.lines().count()), (8, 8));
    for (found, line) in arrived.iter().zip(waiting.lines()) {
        let kept: Value = serde_json::from_str(line).unwrap();
        let wanted = json!({
            "call": kept["purpose"], "level": kept["privilege_level"], "method": 6, "user": kept["user"],
            "port": kept["port"], "remote_address": kept["remote_address"], "args": kept["args"],
        });
        assert!(crate::host::contains(found, &wanted), "{found} {wanted}");
    }
}
