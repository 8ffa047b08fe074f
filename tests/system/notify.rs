//! `sessionctl notify run`, and the example that posts to a chat.

use crate::{
    access::set_rules,
    approvals::{TOUCH, approve, request, with_leads},
    host::{AUTHD_CONFIG, CONFIG, Host, SUPPORT, wait_until},
    people::with_people,
    people_support::{self as people, SIGN},
};
use serde_json::{Value, json};

const PROGRAM: &str = "/usr/local/bin/tell";
const KEEP: &str = r#"jq -c '.kind = env.NOTIFY_EVENT' >>/tmp/told.jsonl"#;

fn configure(host: &Host, script: &str, settings: &str) {
    host.write_program(PROGRAM, &format!("#!/bin/sh\n{script}"));
    host.write(AUTHD_CONFIG, format!("[notify]\nprogram = '{PROGRAM}'\n{settings}"));
    host.restart_daemon();
}

fn start(host: &Host) -> String {
    host.root("setsid sessionctl notify run </dev/null >>/var/log/notify.log 2>&1 & echo $!")
        .ok()
        .into()
}

fn stop(host: &Host, signal: &str, pid: &str) {
    host.root(&format!("kill -{signal} {pid}")).ok();
    host.wait_for_exit(pid);
}

fn told(host: &Host, count: usize) -> Vec<Value> {
    wait_until("it is told", || host.json_lines("/tmp/told.jsonl").len() >= count);
    host.json_lines("/tmp/told.jsonl")
}

#[test]
fn the_program_gets_each_record_of_its_events_once_and_has_no_privilege() {
    let host = host!(with_leads(Host::running(), "", &[]));
    host.ssh("netop", "forbidden before");
    let identity =
        "grep -E '^(Uid|Groups|CapPrm|NoNewPrivs|SigBlk)' /proc/self/status | xargs >/tmp/identity";
    configure(
        &host,
        &format!("{identity}; {KEEP}"),
        "events = ['denial', 'Request', 'approval', 'rule', 'rescue']",
    );
    let watched = "match: { run_as: root, command: whoami }, action: allow, notify: true";
    set_rules(&host, "", &[TOUCH, watched, "match: { command: date }, action: deny, notify: yes"]);
    start(&host);
    let id = request(&host, "sudo touch /tmp/ran");
    assert_eq!(request(&host, "sudo touch /tmp/ran"), id);
    approve(&host, &id);
    host.write(CONFIG, "rescue_users = ['netop']\nshell = '/missing'");
    host.ssh("netop", r#"sudo touch /tmp/ran; sudo whoami; date; id '"decision":"deny"'; forbidden --password=SECRET"#);
    told(&host, 6);
    let summary = "jq -r '[.kind, .event, .command // empty] | join(\" \")' /tmp/told.jsonl | sort";
    let expected = [
        "approval approval /usr/bin/touch",
        "denial exec /usr/local/bin/forbidden",
        "request request /usr/bin/touch",
        "rescue rescue",
        "rule exec /usr/bin/date",
        "rule exec /usr/bin/whoami",
    ];
    assert_eq!(host.root(summary).ok(), expected.join("\n"));
    assert!(!host.read("/tmp/told.jsonl").contains("SECRET"));
    let none = "0000000000000000";
    let nobody = format!(
        "Uid: 65534 65534 65534 65534 Groups: 65534 SigBlk: {none} CapPrm: {none} NoNewPrivs: 1\n"
    );
    wait_until("the last run has ended", || host.read("/tmp/identity") == nobody);
}

#[test]
fn nothing_is_missed_across_restarts_rotations_and_failures() {
    let host = host!();
    let script = format!("[ ! -e /tmp/down ] || exit 3; {KEEP}");
    configure(&host, &script, "events = ['denial']\n[audit]\nmax_bytes = 4096\nkeep = 1");
    let deny = |numbers: &str| {
        host.ssh("netop", &format!("for i in {{{numbers}}}; do forbidden $i; done"))
    };
    deny("1..20");
    assert!(
        host.root("sessionctl doctor").out.contains("no `sessionctl notify run` serves `denial`")
    );
    let notifier = start(&host);
    told(&host, 3);
    stop(&host, "TERM", &notifier);
    host.root("touch /tmp/down").ok();
    let notifier = start(&host);
    deny("21..30");
    host.wait_for(&format!(
        "sessionctl status | grep 'notices are held up: {PROGRAM} fails with exit status: 3'"
    ));
    stop(&host, "KILL", &notifier);
    host.stop_daemon("KILL");
    host.start_daemon("");
    deny("31..40");
    host.root("rm /tmp/down").ok();
    start(&host);
    let numbers = Vec::from_iter(told(&host, 40).iter().map(|one| one["args"][0].clone()));
    assert_eq!(numbers, Vec::from_iter((1..=40).map(|number| json!(number.to_string()))));
    host.wait_for("! sessionctl status | grep notices");
}

#[test]
fn a_program_that_hangs_on_denials_delays_no_command_and_no_request() {
    let host = host!(with_leads(Host::running(), "", &[TOUCH]));
    let script = format!(
        "case $NOTIFY_EVENT in denial) [ -e /tmp/reject ] && exit 65; sleep 999;; *) {KEEP}; esac"
    );
    configure(&host, &script, "events = ['denial', 'request']\ntimeout_ms = 3000");
    start(&host);
    host.ssh("netop", "date").fails(126, "denied");
    let id = request(&host, "sudo touch /tmp/ran");
    assert_eq!(told(&host, 1)[0]["request"], id);
    host.wait_for("sessionctl status | grep 'has not ended within 3000 ms'");
    host.root("touch /tmp/reject").ok();
    host.wait_for("sessionctl status | grep '1 records got no notice' && ! pgrep -x sleep");
}

#[test]
fn a_program_that_a_user_could_replace_or_that_would_be_root_is_refused() {
    let host = host!();
    for (change, settings, cause) in [
        (":", "user = 'root'", "cannot be root"),
        ("touch /tmp/url", "secret_file = '/tmp/url'", "chmod 600"),
        (&format!("chown netop {PROGRAM}"), "", "others than root can replace"),
    ] {
        configure(&host, ":", &format!("events = ['denial']\n{settings}"));
        host.root(change).ok();
        host.root("sessionctl notify run").fails(1, cause);
        assert!(host.root("sessionctl check").out.contains(cause));
    }
}

#[test]
fn an_approver_can_sign_what_the_example_posts_to_a_chat() {
    let host = host!(with_people());
    let _chat = host.server(&format!("python3 {SUPPORT}/webhook.py"));
    host.root("umask 077; echo http://127.0.0.1:8065/hooks/secret >/etc/session-wrapper/url; touch /tmp/down").ok();
    let example = "exec /run/project/packaging/post-to-chat";
    configure(
        &host,
        example,
        "events = ['request', 'denial']\nsecret_file = '/etc/session-wrapper/url'",
    );
    start(&host);
    let command = "sudo touch '/tmp/a&b' '```<!channel>'";
    let id = people::request(&host, "ann", &format!("cd /tmp; {command}"));
    people::with_key(&host, "cat", "sleep '```<!channel>'");
    host.wait_for("sessionctl status | grep 'notices are held up' && rm /tmp/down");
    wait_until("both are posted", || host.json_lines("/tmp/chat.jsonl").len() == 2);
    for message in host.json_lines("/tmp/chat.jsonl") {
        let text = message["text"].as_str().unwrap();
        assert!(text.matches("```").count() == 2 && !text.contains('<'), "{text}");
        if let [_, block, _] = Vec::from_iter(text.split("```"))[..]
            && text.contains("waits for approval")
        {
            let shown =
                block.trim().replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&");
            host.write("/tmp/request", shown);
        }
    }
    host.root(&format!(
        "{SIGN} /root/keys/dan </tmp/request | sessionctl approve {id} --signature -"
    ))
    .ok();
    assert!(!host.read("/var/log/notify.log").contains("hooks/secret"));
}
