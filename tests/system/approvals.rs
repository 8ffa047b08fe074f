//! `action: approve`: a second person lets a user run one command, once.

use crate::{
    access::set_rules,
    host::{CONFIG, Host, RULES},
    identity::with_directory,
};
use serde_json::json;

pub const TOUCH: &str =
    "name: ask, match: { run_as: root, command: touch }, action: approve, approvers: leads";
const STORE: &str = "/var/lib/session-wrapper/approvals";

/// Puts everybody in the group `leads`, and shuts the daemon's socket as the package does.
pub fn with_leads(host: Host, head: &str, rules: &[&str]) -> Host {
    host.root("echo leads:x:61010:netop,viewer,plain,root >>/etc/group").ok();
    host.write(crate::host::AUTHD_CONFIG, "root_only = true");
    set_rules(&host, head, rules);
    host
}

#[track_caller]
fn id_in(denial: &str) -> String {
    let (_, rest) = denial.split_once("`sessionctl approve ").unwrap_or_else(|| panic!("{denial}"));
    rest[..12].into()
}

#[track_caller]
pub fn request(host: &Host, command: &str) -> String {
    id_in(&host.ssh("netop", command).err)
}

#[track_caller]
pub fn approve(host: &Host, id: &str) {
    host.ssh("viewer", &format!("sessionctl approve {id}")).ok();
}

#[test]
fn a_command_runs_once_after_its_approval_and_the_records_name_both_people() {
    let host = host!(with_leads(
        Host::running(),
        "",
        &[TOUCH, "match: { run_as: root, command: echo }, action: allow"]
    ));
    let command = r"cd /tmp; sudo touch ran $'a\e[2J\nb' $(printf %0200d)";
    let denial = host.ssh("netop", command).err;
    assert!(
        denial.contains("another member of leads") && denial.contains("within 10 minutes"),
        "{denial}"
    );
    let id = id_in(&denial);
    assert_eq!(request(&host, command), id);
    assert!(!host.exists("/tmp/ran"));
    let asked = host.records(&json!({"event": "exec", "command": "/usr/bin/touch"}));
    assert!(
        asked.len() == 2
            && asked.iter().all(|one| one["request"] == id && one["outcome"] == "prevented")
    );

    let listed = host.ssh("viewer", "sessionctl approve");
    for part in
        [&*id, "netop", "directory  /tmp", &format!(r"/usr/bin/touch ran a\x1b[2J\x0ab {:0200}", 0)]
    {
        assert!(listed.ok().contains(part), "{part}: {listed:?}");
    }
    assert!(host.ssh("netop", "sessionctl approve").ok().contains("nothing is waiting"));
    assert_eq!(host.root("sessionctl approve --json").json()[0]["id"], id);
    assert!(
        host.ssh("netop", "session-wrapper --list")
            .ok()
            .contains("approve as root: touch (by leads)")
    );

    host.stop_daemon("KILL");
    host.start_daemon("");
    approve(&host, &id);
    host.stop_daemon("KILL");
    host.ssh("netop", command).fails(125, "unavailable");
    host.start_daemon("");
    host.ssh("netop", command).ok();
    assert!(host.exists("/tmp/ran"));
    host.stop_daemon("KILL");
    host.start_daemon("");
    assert_ne!(request(&host, command), id);

    let both =
        |event| json!({"event": event, "request": id, "user": "netop", "approver": "viewer"});
    let (decided, used) = (host.record(both("approval")), host.record(both("exec")));
    assert_eq!([&decided["result"], &used["outcome"]], ["approved", "permitted"]);
    for (record, text) in [
        (decided, format!("request {id} approved by viewer: /usr/bin/touch ran")),
        (used, format!("| request {id} approved by viewer")),
    ] {
        let session = record["session"].as_str().unwrap();
        for command in ["report", "log --session"] {
            assert!(
                host.root(&format!("sessionctl {command} {session}")).ok().contains(&text),
                "{command}"
            );
        }
    }
    assert_eq!(host.root("sessionctl log --event approval").ok().lines().count(), 1);
}

#[test]
fn an_approval_is_for_one_user_command_target_directory_and_environment() {
    let rule =
        "match: { run_as: '*', command: touch, env: [MODE] }, action: approve, approvers: leads";
    let own = "match: { command: mkdir }, action: approve, approvers: leads";
    let host = host!(with_leads(Host::running(), "", &[rule, own]));
    host.write("/etc/sudoers.d/viewer", "viewer ALL=(ALL) NOPASSWD: ALL\n");
    let command = "cd /tmp; sudo MODE=a touch x";
    let id = request(&host, command);
    assert!(host.ssh("plain", "sessionctl approve").ok().contains("variables  MODE=a"));
    host.ssh("plain", &format!("sessionctl approve {id}")).ok();
    for (from, to) in [
        ("touch x", "touch y"),
        ("sudo", "sudo -u viewer"),
        ("/tmp", "/"),
        ("=a", "=b"),
        ("MODE=a", ""),
    ] {
        assert_ne!(request(&host, &command.replace(from, to)), id, "{to}");
    }
    assert_ne!(id_in(&host.ssh("viewer", command).err), id);
    host.ssh("netop", command).ok();

    let id = request(&host, "mkdir /tmp/d");
    approve(&host, &id);
    assert_ne!(request(&host, "LD_PRELOAD=/tmp/x.so mkdir /tmp/d"), id);
    host.ssh("netop", "mkdir /tmp/d").ok();
}

#[test]
fn racing_execs_share_one_request_and_only_one_of_them_runs() {
    let rules = ["match: { run_as: '*', command: mktemp }, action: approve, approvers: leads"];
    let host = host!(with_leads(Host::running(), "", &rules));
    for sudo in ["sudo", ""] {
        let race =
            format!("for i in {{1..16}}; do {sudo} mktemp /tmp/race{sudo}.XXXXXX & done; wait");
        let denials = host.ssh("netop", &race).err;
        let id = id_in(&denials);
        assert_eq!(denials.matches(&id).count(), 16, "{denials}");
        approve(&host, &id);
        host.root(&format!("for login in 1 2 3; do ssh netop@localhost '{race}' & done; wait"));
        assert_eq!(host.root(&format!("ls /tmp/race{sudo}.* | wc -l")).ok(), "1");
    }
}

#[test]
fn an_approval_is_void_once_the_program_the_script_or_the_directory_has_changed() {
    let rule = "match: { run_as: '*', command: ['/usr/local/bin/job*', dash, perl, env, nohup, awk, '/home/*/*'] }, action: approve, approvers: leads";
    let host = host!(with_leads(Host::running(), "", &[rule]));
    host.write_program("/usr/local/bin/job.sh", "#!/bin/sh\necho one\n");
    host.write("/usr/local/bin/job.pl", "print 'one'");
    host.root("cp /bin/echo /usr/local/bin/job; mkdir /tmp/dir").ok();
    let rewrite = "cd /usr/local/bin; cp -p job.sh /tmp/old; printf '#!/bin/sh\\necho two\\n' >job.sh; touch -r /tmp/old job.sh";
    for (command, change) in [
        ("sudo job.sh", rewrite),
        ("job.sh", rewrite),
        ("cd /; sudo dash /usr/local/bin/job.sh", rewrite),
        ("cd /; sudo perl -l /usr/local/bin/job.pl", "sed -i s/one/two/ /usr/local/bin/job.pl"),
        ("sudo job two", "cd /usr/local/bin; cp -p job new; mv new job"),
        ("cd /tmp/dir; sudo job two", "mv /tmp/dir /tmp/moved; mkdir /tmp/dir"),
    ] {
        let id = request(&host, command);
        approve(&host, &id);
        host.root(change).ok();
        let ran = host.ssh("netop", command);
        assert!(
            ran.out.is_empty() && ran.err.contains(&format!("Request {id} is void")),
            "{ran:?}"
        );
        approve(&host, &id_in(&ran.err));
        assert_eq!(host.ssh("netop", command).ok(), "two");
    }
    host.by_hand("netop", "cp /usr/local/bin/job* ~").ok();
    host.ssh("netop", "sudo ~/job").fails(1, "the rule does not let you ask");
    for command in [
        "~/job.sh",
        "sudo dash job.sh",
        "sudo dash -i job.sh",
        "sudo env ./job.sh",
        "sudo nohup dash job.sh",
        "sudo dash -c 'cd .;./job.sh'",
        "sudo awk -fjob.pl",
        "sudo perl -I /etc/passwd job.pl",
        "sudo perl -w job.later",
    ] {
        assert!(
            host.ssh("netop", command)
                .err
                .replace("/./", "/")
                .contains("you could change /home/netop/job"),
            "{command}"
        );
    }
}

#[test]
fn nor_does_a_program_run_that_is_replaced_while_the_verdict_is_on_its_way() {
    let rule = "match: { command: /usr/local/bin/job }, action: approve, approvers: leads";
    let host = host!(with_leads(Host::running(), "", &[rule]));
    host.root("cp /bin/touch /usr/local/bin/job").ok();
    host.write(CONFIG, "authorization_timeout_ms = 120000");
    let mut login = host.login("netop");
    approve(&host, &id_in(&login.ask("job /tmp/ran")));
    // strace stops the daemon as it removes the request's file, which is just before it answers.
    let replace = "cd /usr/local/bin; cp job new; mv new job";
    let hold = format!(
        "strace -f -p {} -o /tmp/trace -e trace=unlink,unlinkat -e inject=unlink,unlinkat:signal=STOP 2>&1",
        host.daemon_pid()
    );
    let mut tracer = host.job(&hold);
    assert!(tracer.line().contains("attached"));
    login.send("job /tmp/ran 2>/tmp/said");
    host.wait_for("grep 'stopped by SIGSTOP' /tmp/trace");
    host.root(replace).ok();
    host.signal_daemon("CONT");
    login.ask(":");
    assert!(
        host.read("/tmp/said").contains("it has changed since it was approved"),
        "{}",
        host.read("/tmp/said")
    );
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn nobody_approves_their_own_request_under_any_name() {
    let anything = "match: { run_as: '*' }, action: allow";
    let named = "match: { group: leads, command: chsh }, action: deny";
    let host = host!(with_leads(with_directory(), "", &[TOUCH, named, anything]));
    host.root(
        "echo 'twin:x:61001:61010::/home/netop:/usr/local/bin/session-wrapper' >>/etc/passwd",
    )
    .ok();
    let id = request(&host, "sudo touch /tmp/ran");
    let answer = format!("sessionctl approve {id}");
    let (own, not_theirs) = ("nobody can answer their own", "their own SSH login");
    for (login, line, why) in [
        ("netop", answer.clone(), own),
        ("netop", format!("sudo {answer}"), own),
        ("netop", format!("sudo SUDO_USER=viewer LOGNAME=viewer {answer}"), own),
        ("netop", format!("sudo -u viewer {answer}"), not_theirs),
        ("netop", format!("sudo su viewer -c '{answer}'"), not_theirs),
        ("netop", format!("sudo -u plain sudo {answer}"), own),
        ("twin", answer.clone(), own),
        ("alice", answer.clone(), own),
        ("root", answer.clone(), "no known person"),
        ("root", format!("session-wrapper --user viewer -- {answer}"), not_theirs),
        // The requester's code in an approver's login.
        ("plain", format!("sudo -u netop {answer}"), not_theirs),
    ] {
        host.ssh(login, &line).fails(1, why);
    }
    host.root(&format!("SUDO_USER=viewer {answer}")).fails(1, "no known person");
    host.root(&format!("su viewer -c '{answer}'")).fails(1, not_theirs);
    host.by_hand("plain", &answer).fails(1, not_theirs);
    host.record(json!({"event": "operator", "action": "approve", "target": id, "user": "netop", "result": "failed"}));

    // Neither a grant nor the groups of an open login make an approver.
    let mut former = host.login("viewer");
    host.root("sed -i '/^leads:/s/viewer,//' /etc/group").ok();
    host.ssh("netop", "sudo sessionctl grant viewer leads --for 1h --reason help").ok();
    assert!(former.ask(&answer).contains("only a member of leads"));
    assert_eq!(request(&host, "sudo touch /tmp/ran"), id);

    // An unsupervised administrator asks as somebody else.
    let as_netop = "sudo su netop -c 'sudo touch /tmp/ran'";
    let theirs = id_in(&host.ssh("plain", as_netop).err);
    host.ssh("plain", &format!("sessionctl approve {theirs}")).fails(1, own);
    host.root(as_netop).fails(1, "no person is known");
    host.ssh("plain", &format!("sudo {answer}")).ok();
    host.record(json!({"event": "approval", "approver": "plain"}));
    assert_eq!(id_in(&host.ssh("plain", as_netop).err), theirs);
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn a_refusal_reaches_the_user_and_requests_lapse_and_are_limited() {
    let reason = "match: { command: date, reason: '*' }, action: allow";
    let host = host!(with_leads(Host::running(), "", &[TOUCH, reason]));
    let command = "sessionctl reason CHG-7; sudo touch /tmp/ran";
    let id = request(&host, command);
    assert!(host.ssh("viewer", "sessionctl approve").ok().contains("reason     CHG-7"));
    approve(&host, &id);
    host.ssh("plain", &format!("sessionctl approve {id}")).fails(1, "viewer has answered");
    host.ssh("viewer", &format!(r"sessionctl approve --deny {id} $'\e[2J'"))
        .fails(1, "control characters");
    host.ssh("viewer", &format!("sessionctl approve --deny {id} Not on a Friday")).ok();
    host.ssh("netop", command)
        .fails(1, &format!("viewer has refused request {id}: Not on a Friday"));
    host.record(json!({"event": "approval", "result": "refused", "message": "Not on a Friday"}));

    let command = &command.replace("CHG-7", "CHG-8");
    for change in [".request.expires -= 600", ".v = 2", ".request = 1"] {
        let id = request(&host, command);
        approve(&host, &id);
        let (field, value) = change[1..].split_once(' ').unwrap();
        let field = field.replace('.', "']['");
        host.root(&format!(
            "python3 -c \"import json; f = '{STORE}/{id}.json'; r = json.load(open(f)); r['{field}'] {value}; json.dump(r, open(f, 'w'))\""
        ))
        .ok();
        host.restart_daemon();
        assert_ne!(request(&host, command), id, "{change}");
    }
    host.ssh("netop", "sudo touch $(printf %040000d)").fails(1, "limited to 32 KiB");
    let denials = host.ssh("netop", "for i in {1..12}; do sudo touch /tmp/ran $i; done").err;
    assert_eq!(denials.matches("you have 10 open requests").count(), 3, "{denials}");

    host.root(&format!("rm -r {STORE}; touch {STORE}")).ok();
    host.restart_daemon();
    host.ssh("netop", command).fails(1, "cannot store requests");
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn an_approved_command_has_its_starts_and_its_confinement() {
    let rule = "name: all, match: { run_as: root }, action: approve, approvers: leads, starts: anything, confine: { write: [/tmp/open] }";
    let host = host!(with_leads(Host::running(), "", &[rule]));
    host.root("mkdir /tmp/open").ok();
    let command = "cd /; sudo bash -c 'touch /tmp/open/a; touch /etc/b; echo done'";
    approve(&host, &request(&host, command));
    assert_eq!(host.ssh("netop", command).ok(), "done");
    assert!(host.exists("/tmp/open/a") && !host.exists("/etc/b"));
    request(&host, "sudo touch /tmp/open/a");
}

#[test]
fn a_wider_rule_further_down_does_not_replace_the_approval() {
    let rule = "name: ask, match: { run_as: root, command: touch, args: /tmp/ran }, action: approve, approvers: [leads, typo]";
    let tests = "tests: [{ run: sudo touch /tmp/ran, expect: approve }, { run: sudo A=1 touch /tmp/ran, expect: deny }]";
    let host =
        host!(with_leads(Host::running(), &format!("default_action: allow\n{tests}"), &[rule]));
    for line in [
        "sudo A=1 touch /tmp/ran",
        "cd /tmp; sudo touch ./ran",
        "ln -s /bin/touch t; sudo ./t /tmp/ran",
    ] {
        assert!(host.ssh("netop", line).err.contains("it needs approval"), "{line}");
    }
    assert!(!host.exists("/tmp/ran"));
    host.ssh("netop", "sudo touch /tmp/other").ok();
    assert!(
        host.root("sessionctl check")
            .ok()
            .contains("the group `typo`, which this host does not know")
    );
    assert_eq!(
        host.root("sessionctl explain --json --user netop -- sudo touch /tmp/ran").json()["decision"],
        "approve"
    );
    host.write(RULES, host.read(RULES).replace("expect: approve", "expect: deny"));
    assert_eq!(host.root("sessionctl check").code, 1);
}

#[test]
fn an_exec_that_is_not_held_and_verified_neither_asks_nor_uses_an_approval() {
    let rule = "match: { command: sleep }, action: approve, approvers: leads";
    let host = host!(with_leads(Host::running(), "", &[rule]));
    let id = request(&host, "sleep 0");
    approve(&host, &id);
    for (config, why) in [
        ("profile.mode = 'audit'", "lockdown"),
        ("profile.mode = 'session'", "lockdown"),
        ("verify = false", "verify = false"),
    ] {
        host.write(CONFIG, config);
        let before = host.records(&json!({"command": "/usr/bin/sleep", "decision": "deny"})).len();
        host.ssh("netop", "sleep 0");
        crate::host::wait_until(config, || {
            host.records(&json!({"command": "/usr/bin/sleep", "decision": "deny"})).len() > before
        });
        let record = host.record(json!({"command": "/usr/bin/sleep", "decision": "deny"}));
        assert!(
            record["message"].as_str().unwrap().contains(why) && record["request"].is_null(),
            "{record}"
        );
    }
    assert!(host.root("sessionctl check").ok().contains("no command can be approved"));
    host.write(CONFIG, "fail_policy = 'open'");
    assert!(
        host.root("sessionctl check").ok().contains("without approval while the daemon is down")
    );
    host.write(CONFIG, "");
    assert_eq!(host.ssh("netop", "sleep 0; echo $?; sleep 0; echo $?").out, "0\n126\n");
}
