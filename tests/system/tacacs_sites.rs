//! The settings that fit the client to the rules, users and servers that a site already has.

use crate::{
    host::{AUTHD_CONFIG, CONFIG, Host, wait_until},
    tacacs::{received, session, set_mode, set_policy, with_servers},
};
use serde_json::{Value, json};

fn last_request(host: &Host) -> Value {
    received(host, 4949, "authorize").pop().unwrap()
}

#[test]
fn only_system_programs_go_by_their_bare_names() {
    let (host, _servers) = host!(with_servers(&[4949], "tacacs.command_form = 'Name'"));
    set_policy(&host, json!({"deny": "^forbidden( |$)"}));
    host.root("cd /usr/local; install -D /bin/true lib/tool-1.2; ln -s ../lib/tool-1.2 bin/tool; install -o netop /bin/true bin/theirs").ok();
    host.by_hand("netop", "cd; cp /bin/true ls; ln -s /usr/local/bin/forbidden date").ok();
    for (typed, sent) in [
        ("/bin/ls", "ls"),
        ("tool", "tool"),
        ("/usr/local/lib/tool-1.2", "/usr/local/lib/tool-1.2"),
        ("./ls", "/home/netop/ls"),
        ("theirs", "/usr/local/bin/theirs"),
    ] {
        session(&host, typed).ok();
        assert_eq!(last_request(&host)["args"], json!(["service=shell", format!("cmd={sent}")]));
    }
    for typed in ["forbidden /tmp/ran", "./date /tmp/ran"] {
        session(&host, typed).fails(126, "denied by policy");
    }
}

#[test]
fn requests_about_what_was_typed_look_like_those_of_sonic() {
    let (host, _servers) = host!(with_servers(&[4949], "tacacs.ask_about = 'typed'"));
    set_mode(&host, 4949, "demand");
    let pid: u32 = session(&host, "echo $$; exec /bin/true x").ok().parse().unwrap();
    assert_eq!(received(&host, 4949, "authorize")[0]["args"], json!(["service=shell", "cmd="]));
    let task = format!("task_id={}", pid % 65536);
    assert_eq!(
        last_request(&host)["args"],
        json!([task, "protocol=ssh", "service=shell", "cmd=/usr/bin/true", "cmd-arg=x"])
    );
}

#[test]
fn local_users_and_groups_go_to_the_local_rules_alone() {
    let (host, _servers) =
        host!(with_servers(&[4949], "local_users = ['viewer']\nlocal_groups = ['netops']"));
    set_policy(&host, json!({"unknown": ["viewer", "netop", "plain"]}));
    host.root("start-sshd").ok();
    for user in ["viewer", "netop"] {
        host.ssh(user, "/bin/true && forbidden").fails(126, "denied by policy (no-forbidden)");
    }
    assert_eq!(received(&host, 4949, "authorize").len(), 0);
    let other = "session-wrapper --user plain -- true";
    host.root(other).fails(125, "denied by policy");
    // Rules that are loaded for local users are not a fallback for other users.
    set_mode(&host, 4949, "not-tacacs");
    host.root(other).fails(125, "unavailable");
}

#[test]
fn a_template_account_is_enabled_although_no_server_knows_it() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    set_policy(&host, json!({"unknown": ["tacacs15", "plain"]}));
    host.root("useradd -s /bin/bash tacacs15; sessionctl enable tacacs15").ok();
    host.root("sessionctl enable plain").fails(1, "add --template");
    host.stop_daemon("TERM");
    host.root("sessionctl enable --template plain").fails(1, "unavailable");
    host.start_daemon("");
    host.root("sessionctl enable --template plain").ok();
    assert_eq!(host.root("getent passwd plain tacacs15 | grep -c session-wrapper").ok(), "2");
}

#[test]
fn a_mandatory_attribute_refuses_a_login_until_the_operator_names_it() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    set_policy(&host, json!({"profiles": {"netop": ["shell:roles=network-admin", "idletime=30"]}}));
    session(&host, "true").fails(125, "demands `shell:roles=network-admin`");
    let table = host.tacacs_table("127.0.0.1:4949");
    host.write(AUTHD_CONFIG, format!("tacacs.ignore_attributes = ['shell:roles']\n{table}"));
    wait_until("the login works", || session(&host, "true").code == 0);
    host.record(json!({"event": "session_start", "idle_minutes": 30}));
}

/// This takes a minute, which is the unit of both limits.
#[test]
fn a_login_ends_by_the_timeout_and_idletime_from_the_server() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    set_policy(&host, json!({"profiles": {"netop": ["idletime=1"], "viewer": ["timeout=1"]}}));
    host.root("start-sshd").ok();
    let start = |login: &str, work: &str| {
        let mut job = host.job(&format!("ssh {login}@localhost 'echo begun; {work}'; echo ended"));
        assert_eq!(job.line(), "begun");
        job
    };
    let busy = "until read -t 1; do echo; done; echo survived";
    let mut survivors = [start("-tt netop", busy), start("-T netop", busy)];
    let stubborn = format!("trap \"\" HUP TERM; {busy}");
    let ended = [
        (start("-tt viewer", &stubborn), "has lasted 1 min"),
        (start("-T viewer", &format!("setsid sleep 999 & {stubborn}")), ""),
        (start("-tt netop", "setsid sleep 998 & read; echo survived"), "has been idle for 1 min"),
        (start("-T netop", "read; echo survived"), ""),
    ];
    let rest = |job: &mut crate::host::Job| {
        let lines = std::iter::repeat_with(|| job.line()).take(1000);
        lines.take_while(|line| line != "ended").collect::<String>()
    };
    for (mut job, notice) in ended {
        let said = rest(&mut job);
        assert!(said.contains(notice) && !said.contains("survived"), "{said}");
        assert_eq!(job.finish(), 0, "it hung");
    }
    // A job that was detached from a terminal stays, as after any logout.
    assert_eq!(host.root("pgrep -ax sleep | cut -d ' ' -f 3").ok(), "998");
    for job in &mut survivors {
        job.send("");
        assert_eq!(rest(job), "survived");
    }
}

#[test]
fn requests_tell_how_the_user_logged_in_and_carry_the_variables_that_are_named() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    host.write(CONFIG, "tacacs_variables = { traceid = 'TRACE' }");
    host.root("start-sshd; start-sshd 23 -o ExposeAuthInfo=yes").ok();
    host.ssh("-p 23 -o SetEnv=TRACE=00-4bf9-01 netop", "/bin/true").ok();
    let asked = received(&host, 4949, "authorize");
    assert_eq!(asked[0]["args"], json!(["service=shell", "cmd="]));
    assert_eq!(
        asked[1]["args"],
        json!(["service=shell", "cmd=/usr/bin/true", "traceid*00-4bf9-01"])
    );
    wait_until("the login is accounted for", || received(&host, 4949, "stop").len() == 2);
    for record in received(&host, 4949, "stop") {
        assert!(record["args"].as_array().unwrap().contains(&json!("traceid*00-4bf9-01")));
        assert_eq!((&record["method"], &asked[1]["method"]), (&json!(5), &json!(5)));
    }
    host.write("/root/methods", "publickey\n");
    for variable in ["TRACE=a=b", "TRACE=$(printf %0129d 1)", "SSH_USER_AUTH=/root/methods"] {
        host.ssh(&format!("-o SetEnv={variable} netop"), "/bin/true").ok();
        let request = last_request(&host);
        assert_eq!(request["args"], json!(["service=shell", "cmd=/usr/bin/true"]));
        assert_eq!(request["method"], 6);
    }
    host.write(CONFIG, "\ntacacs_variables = { cmd = 'TRACE' }");
    host.root("sessionctl check 2>&1 | grep 'config.toml:2: tacacs_variables: `cmd` cannot'").ok();
}

#[test]
fn servers_and_keys_are_reloaded_and_a_broken_file_keeps_the_old_ones() {
    let host = host!();
    let _servers = [host.tacacs_server(4949), host.tacacs_server(4950)];
    let mut login = host.login("netop");
    let mut judge = || {
        assert_eq!(login.ask("/bin/true"), "");
        host.record(json!({"command": "/usr/bin/true"}))["server"].clone()
    };
    let await_fault = |fault: &str| {
        wait_until(fault, || {
            let status = host.root("sessionctl status --json").json();
            let found = status["servers_error"].as_str().unwrap();
            found.contains(fault) && found.is_empty() == fault.is_empty()
        })
    };
    let key = "/etc/session-wrapper/tacacs.key";
    let table = host.tacacs_table("127.0.0.1:4949");
    host.write(AUTHD_CONFIG, &table);
    wait_until("the first server decides", || judge() == "127.0.0.1:4949");
    wait_until("accounting has begun", || !received(&host, 4949, "stop").is_empty());

    let second = table.replace("4949", "4950");
    for (content, fault) in [
        (format!("{second}kye = 1"), "authd.toml:4: unknown field `kye`"),
        (String::new(), "no server would be asked any more"),
        (second.replace("tacacs.key", "new.key"), "new.key: cannot open"),
    ] {
        host.write(AUTHD_CONFIG, content);
        await_fault(fault);
        assert_eq!(judge(), "127.0.0.1:4949");
    }
    host.root(&format!("cp -p {key} /etc/session-wrapper/new.key")).ok();
    await_fault("");
    assert_eq!(judge(), "127.0.0.1:4950");
    host.root("echo another >/etc/session-wrapper/new.key").ok();
    wait_until("the key is in use", || login.ask("/bin/true").contains("shared key mismatch"));
}

#[test]
fn a_server_can_be_for_accounting_or_for_authorization_only() {
    let host = host!(Host::bare());
    let _servers = [host.tacacs_server(4949), host.tacacs_server(4950)];
    let accounts = host.tacacs_table("127.0.0.1:4949") + "use_for = 'accounting'\n";
    let authorizes = host.tacacs_table("127.0.0.1:4950") + "use_for = 'authorization'\n";
    let configs = [format!("{accounts}{authorizes}"), format!("{authorizes}{accounts}"), accounts];
    for ((config, source), logins) in configs.iter().zip(["tacacs", "tacacs", "local"]).zip(1..) {
        host.write(AUTHD_CONFIG, config);
        host.start_daemon("");
        session(&host, "/bin/true").ok();
        assert_eq!(host.record(json!({"command": "/usr/bin/true"}))["source"], source);
        wait_until("it is accounted for", || received(&host, 4949, "stop").len() >= 2 * logins);
        crate::accounting::await_empty_spool(&host);
        host.stop_daemon("TERM");
    }
    assert_eq!(
        (received(&host, 4949, "authorize"), received(&host, 4950, "stop")),
        (vec![], vec![])
    );
}

#[test]
fn explain_shows_what_the_servers_are_sent_and_what_they_say_without_secrets() {
    let (host, _servers) = host!(with_servers(&[4949], "secrets = ['--key=*']"));
    let explain = |rest: &str| host.root(&format!("sessionctl explain --user netop {rest}"));
    explain("-- forbidden").ok();
    assert_eq!(received(&host, 4949, "authorize").len(), 0);

    let denied = explain("--ask-servers -- forbidden é --key=hüsh-hush");
    let expected = r"priv_lvl=15 authen_method=TacacsPlus
  > service=shell
  > cmd=/usr/local/bin/forbidden
  > cmd-arg=\xc3\xa9
  > cmd-arg=--key=***
  < FAIL: not here: /usr/local/bin/forbidden";
    assert!(denied.ok().contains(expected) && !denied.out.contains("hush"), "{denied:#?}");
    assert_eq!(last_request(&host)["args"][3], r"cmd-arg=--key=h\xc3\xbcsh-hush");

    set_mode(&host, 4949, "echo");
    let permitted = explain("--json --ask-servers -- ls --key=$(printf hush%.0s {1..100})");
    assert_eq!(permitted.json()["decision"], "allow");
    assert_eq!(permitted.json()["servers"]["exchanges"][1]["status"], "PASS_REPL");
    assert!(!permitted.out.contains("hush"), "{permitted:#?}");

    set_mode(&host, 4949, "not-tacacs");
    assert!(explain("--ask-servers -- ls").ok().contains("< no reply: the reply is not TACACS+"));
}
