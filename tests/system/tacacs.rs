//! Authorization by TACACS+, against a server on scapy's codec.

use crate::host::{AUTHD_CONFIG, CONFIG, Host, Job, Ran, SUPPORT, wait_until};
use serde_json::{Value, json};

/// Runs a script in a session that root starts, since there is no sshd on a shared network.
pub fn session(host: &Host, script: &str) -> Ran {
    host.root(&format!(
        "cd /home/netop; session-wrapper --user netop --rem-addr 192.0.2.7 -- bash -c {}",
        crate::host::quote(script)
    ))
}

pub fn with_servers(ports: &[u16], settings: &str) -> (Host, Vec<(Job, String)>) {
    let host = Host::bare();
    let servers = ports.iter().map(|port| host.tacacs_server(*port)).collect();
    let tables: String =
        ports.iter().map(|port| host.tacacs_table(&format!("127.0.0.1:{port}"))).collect();
    host.write(AUTHD_CONFIG, format!("{settings}\n{tables}"));
    host.start_daemon("");
    (host, servers)
}

/// What a server was asked, without the daemon's probes.
pub fn received(host: &Host, port: u16, call: &str) -> Vec<Value> {
    let requests = host.json_lines(&format!("/tmp/tacacs-{port}.jsonl")).into_iter();
    requests
        .filter(|request| request["call"] == call && request["user"] != "session-authd-probe")
        .collect()
}

pub fn set_mode(host: &Host, port: u16, mode: &str) {
    host.write(&format!("/tmp/tacacs-{port}.mode"), mode);
}

/// Adds to the policy of the server on port 4949.
pub fn set_policy(host: &Host, policy: Value) {
    host.write("/tmp/tacacs-4949.json", policy.to_string());
}

fn await_all_up(host: &Host) {
    host.wait_for("! sessionctl status | grep -w down");
}

pub fn tls_table(address: &str, dir: &str) -> String {
    format!(
        "[[server]]\naddress = '{address}'\n[server.tls]\nca_file = '{dir}/ca.pem'\ncert_file = '{dir}/client.pem'\nkey_file = '{dir}/client.key'\n"
    )
}

/// These run against the server that `TACACS_SERVER` names, if it is set: see docs/tacacs.md.
mod interop {
    use super::*;
    use std::{env::var, fs};

    fn connected() -> (Host, Option<(Job, String)>) {
        connected_with("")
    }

    fn connected_with(settings: &str) -> (Host, Option<(Job, String)>) {
        let Ok(address) = var("TACACS_SERVER") else {
            let (host, mut servers) = with_servers(&[4949], settings);
            return (host, servers.pop());
        };
        let mut host = Host::bare();
        host.shares_network = true;
        let mut table = host.tacacs_table(&address);
        if let Ok(dir) = var("TACACS_TLS_DIR") {
            for name in ["ca.pem", "client.pem", "client.key"] {
                host.write(&format!("/root/{name}"), fs::read(format!("{dir}/{name}")).unwrap());
            }
            host.root("chmod 600 /root/client.key").ok();
            table = tls_table(&address, "/root");
        }
        host.write(AUTHD_CONFIG, format!("{settings}\n{table}"));
        host.start_daemon("");
        (host, None)
    }

    #[test]
    fn sudo_does_not_pass_the_example_denials_when_only_typed_commands_are_sent() {
        let (host, _server) = host!(connected_with("tacacs.ask_about = 'typed'"));
        host.by_hand("netop", "cd; ln -s /usr/local/bin/forbidden link").ok();
        assert_eq!(session(&host, "sudo cat /etc/hosts | wc -l").ok(), "2");
        for line in [
            "forbidden /tmp/ran",
            "sudo forbidden /tmp/ran",
            "sudo -n -u root -- /usr/local/bin/../bin/forbidden /tmp/ran",
            "sudo ~netop/link /tmp/ran",
            "sudo nice forbidden /tmp/ran",
            "echo forbidden /tmp/ran | sudo -s",
            "sudo cat /etc/shadow",
            "sudo /bin/cat -n /etc/shadow",
        ] {
            let ran = session(&host, line);
            assert!(ran.err.contains("denied by policy") && ran.out.is_empty(), "{line}: {ran:#?}");
        }
        assert!(!host.exists("/tmp/ran"));
    }

    #[test]
    fn the_server_permits_denies_and_sets_the_level() {
        let (host, _server) = host!(connected());
        assert_eq!(session(&host, "sudo cat /etc/hosts | wc -l").ok(), "2");
        session(&host, "forbidden /tmp/ran").fails(126, "denied by policy");
        session(&host, "sudo -s <<<'cat -n /etc/shadow'").fails(126, "denied by policy");
        host.record(json!({"event": "session_start", "source": "tacacs", "privilege_level": 15}));
        assert!(!host.exists("/tmp/ran"));
    }

    #[test]
    fn ordinary_commands_fit_and_hide_nothing_from_server_rules() {
        let (host, _server) = host!(connected());
        host.by_hand("netop", "cd; touch file-number-{1..1000}").ok();
        for args in ["*", "$(printf %0900d 1)", "''", r"$'a\nb'", r"$'\xff\xfe'", "é", "'<cr>'"] {
            session(&host, &format!("/bin/echo {args}")).ok();
            session(&host, &format!("cat {args} /etc/shadow")).fails(126, "denied by policy");
        }
        let padded = "for n in {225..250} {350..375} 40000; do printf -v pad %${n}s; sudo cat ${pad// //}/etc/shadow; done";
        let ran = session(&host, padded);
        assert_eq!((&*ran.out, ran.err.matches("denied by policy").count()), ("", 53));
    }

    #[test]
    fn many_commands_at_once_each_get_their_own_verdict() {
        let (host, _server) = host!(connected());
        let script =
            "for i in {1..100}; do /bin/echo ran & forbidden /tmp/ran 2>&- & done | uniq -c";
        assert_eq!(
            (session(&host, script).ok().trim(), host.exists("/tmp/ran")),
            ("100 ran", false)
        );
        assert_eq!(host.root("sessionctl status --json").json()["servers"][0]["failures"], 0);
    }

    #[test]
    fn accounting_arrives() {
        let (host, server) = host!(connected());
        session(&host, r"/bin/echo $'two\nlines' {1..1000}; true").ok();
        let id =
            host.record(json!({"event": "session_end"}))["session"].as_str().unwrap().to_owned();
        let log = match server {
            Some(_) => host.path("/tmp/tacacs-4949.jsonl"),
            None => var("TACACS_ACCOUNTING_LOG")
                .expect("TACACS_ACCOUNTING_LOG names the server's file")
                .into(),
        };
        let lines = || -> Vec<String> {
            fs::read_to_string(&log)
                .unwrap_or_default()
                .lines()
                .filter(|line| line.contains(&id))
                .map(String::from)
                .collect()
        };
        wait_until("start, command, its end and stop are there", || lines().len() == 4);
        let parts = ["start_time=", "999 1000", "exit_status=0", "elapsed_time="];
        for (line, expected) in lines().iter().zip(parts) {
            assert!(line.contains(expected) && line.contains("192.0.2.7"), "{line}");
        }
    }

    #[test]
    fn a_wrong_key_is_named() {
        let (host, _server) = host!(connected());
        let (file, why) = match var("TACACS_TLS_DIR") {
            Ok(_) => ("cp /root/other/ca.pem /root", "invalid peer certificate"),
            Err(_) => ("echo not-the-key >/etc/session-wrapper/tacacs.key", "shared key mismatch"),
        };
        host.root(&format!("{SUPPORT}/certificates.sh /root/other; {file}")).ok();
        host.restart_daemon();
        session(&host, "true").fails(125, why);
        assert!(!host.read("/var/log/authd.log").contains("not-the-key"));
    }
}

#[test]
fn requests_say_who_and_what_on_one_kept_connection() {
    let (host, _servers) = host!(with_servers(&[4949], "[tacacs]\nappend_cr = true"));
    let ran = session(&host, "id >/dev/null; /bin/ls -d '' /; forbidden");
    assert!(ran.err.contains(r"not here: /usr/local/bin/forbidden <cr>\x1b[2J"), "{ran:#?}");
    let asked = received(&host, 4949, "authorize");
    let expected = [
        json!({"level": 1, "args": ["service=shell", "cmd="], "user": "netop", "port": "ssh", "remote_address": "192.0.2.7"}),
        json!({"level": 15, "args": ["service=shell", "cmd=/usr/bin/ls", "cmd-arg=-d", "cmd-arg=\"\"", "cmd-arg=/", "cmd-arg=<cr>"]}),
        json!({"level": 15, "connection": asked[0]["connection"]}),
    ];
    assert!(
        asked.len() == 3
            && asked
                .iter()
                .zip(&expected)
                .all(|(found, wanted)| crate::host::contains(found, wanted)),
        "{asked:#?}"
    );
}

#[test]
fn each_kind_of_bad_reply_fails_over_and_is_named() {
    let (host, _servers) =
        host!(with_servers(&[4949, 4950], "[tacacs]\ntimeout_ms = 1500\naccounting = false"));
    for (mode, why) in [
        ("silent", "no answer within 1500 ms"),
        ("wrong-key", "shared key mismatch"),
        ("truncated", "closed the connection before its reply was complete"),
        ("oversized", "the reply claims an impossible 1073741824 bytes"),
        ("other-session", "the reply's session id does not match"),
        ("other-sequence", "the reply's type or sequence number"),
        ("other-type", "the reply's type or sequence number"),
        ("not-tacacs", "the reply is not TACACS+"),
    ] {
        let before = received(&host, 4949, "authorize").len();
        set_mode(&host, 4949, mode);
        session(&host, &format!("for i in {{1..5}}; do /bin/echo {mode}; done")).ok();
        assert_eq!(host.record(json!({"args": [mode]}))["server"], "127.0.0.1:4950");
        assert!(host.root("sessionctl status").ok().contains(why), "{mode}");
        // The dead server gets only the request that detected it, and one retry on a new
        // connection.
        assert!(
            received(&host, 4949, "authorize").len() <= before + 2,
            "a dead server is asked about every command"
        );
        set_mode(&host, 4949, "");
        await_all_up(&host);
        session(&host, &format!("/bin/echo after {mode}")).ok();
        assert_eq!(host.record(json!({"args": ["after", mode]}))["server"], "127.0.0.1:4949");
    }
    assert!(
        host.read("/var/log/authd.log")
            .contains("TACACS+ server 127.0.0.1:4949 is down: shared key mismatch")
    );
}

#[test]
fn a_server_is_dead_when_its_authorization_hangs_although_its_accounting_works() {
    let (host, _servers) = host!(with_servers(&[4949, 4950], ""));
    let _busy = host.job(&format!("while :; do python3 {SUPPORT}/agent_v1.py account unix:/run/tacacs/tacacs.sock netop /bin/ls; done"));
    host.wait_for("grep stop /tmp/tacacs-4949.jsonl");
    set_mode(&host, 4949, "accounting-only");
    session(&host, "for i in {1..5}; do /bin/true; done").ok();
    assert_eq!(received(&host, 4949, "authorize").len(), 1);
}

#[test]
fn failover_fits_inside_the_wrapper_timeout() {
    let (host, _servers) =
        host!(with_servers(&[4949, 4950, 4951], "[tacacs]\ntimeout_ms = 600000"));
    [4949, 4950].into_iter().for_each(|port| set_mode(&host, port, "silent"));
    session(&host, "true").ok();
    host.record(json!({"event": "session_start", "server": "127.0.0.1:4951"}));
}

#[test]
fn a_denial_is_final_and_only_an_outage_reaches_the_next_method() {
    let (host, servers) = host!(with_servers(&[4949, 4950], "methods = ['tacacs', 'local']"));
    host.write(CONFIG, "fail_policy = 'open'");
    host.root("start-sshd").ok();
    let mut login = host.login("netop");
    for (mode, expected) in [
        ("deny", "denied by policy"),
        ("follow", "server error"),
        ("demand", "demands `acl=7`"),
        ("offer", "ran"),
    ] {
        set_mode(&host, 4949, mode);
        assert!(login.ask("/bin/echo ran").contains(expected), "{mode}");
    }
    assert_eq!(received(&host, 4950, "authorize").len(), 0);
    set_mode(&host, 4949, "error");
    assert_eq!(login.ask("/bin/echo second"), "second");
    host.record(json!({"args": ["second"], "server": "127.0.0.1:4950"}));
    servers.iter().for_each(|(_, pid)| drop(host.root(&format!("kill {pid}"))));
    servers.iter().for_each(|(_, pid)| host.wait_for_exit(pid));
    assert!(login.ask("/bin/echo local; forbidden /tmp/ran").starts_with(
        "local\nsession-wrapper: /usr/local/bin/forbidden: denied by policy (no-forbidden)"
    ));
}

#[test]
fn an_error_with_no_method_left_does_not_fail_open() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    host.write(CONFIG, "fail_policy = 'open'");
    set_mode(&host, 4949, "error");
    session(&host, "true").fails(125, "server error");
    set_mode(&host, 4949, "not-tacacs");
    session(&host, "/bin/true").ok();
    host.record(json!({"command": "/usr/bin/true", "source": "fail_policy"}));
}

#[test]
fn a_stale_connection_and_a_server_that_keeps_none_cost_no_command() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    for mode in ["stale", "one-shot"] {
        set_mode(&host, 4949, mode);
        session(&host, "set -e; for i in {1..10}; do /bin/true; done").ok();
    }
    assert_eq!(host.root("sessionctl status --json").json()["servers"][0]["failures"], 0);
}

#[test]
fn what_does_not_fit_is_denied_or_marked_and_is_no_outage() {
    let (host, _servers) = host!(with_servers(&[4949], "methods = ['tacacs', 'local']"));
    host.write(CONFIG, "fail_policy = 'open'");
    let script = "/bin/true $(printf %070000d 1)";
    session(&host, script)
        .fails(126, "too long for TACACS+, which carries 255 arguments of 255 bytes");
    host.write(
        AUTHD_CONFIG,
        format!("tacacs.oversize = 'truncate'\n{}", host.tacacs_table("127.0.0.1:4949")),
    );
    host.restart_daemon();
    session(&host, script).ok();
    assert_eq!(
        received(&host, 4949, "authorize").last().unwrap()["args"][254],
        r"cmd-arg=\x!truncated:8512"
    );
}

#[test]
fn a_program_cannot_hide_from_the_server_behind_another_name() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    host.root("ln /usr/local/bin/forbidden /usr/local/forbidden").ok();
    session(&host, "exec -a innocent forbidden /tmp/ran").fails(126, "denied by policy");
}

#[test]
fn tls_checks_the_authority_the_name_and_the_client() {
    let host = host!(Host::bare());
    host.root(&format!("{SUPPORT}/certificates.sh /root/good; {SUPPORT}/certificates.sh /root/other; cp -r /root/other /root/mixed; cp /root/good/ca.pem /root/mixed")).ok();
    let _server =
        host.server(&format!("python3 {SUPPORT}/tacacs_server.py 127.0.0.1 300 /root/good"));
    for (address, dir, failure) in [
        ("localhost", "good", None),
        ("localhost", "other", Some("invalid peer certificate")),
        ("127.0.0.1", "good", Some("not valid for name")),
        ("localhost", "mixed", Some("unavailable")),
    ] {
        host.write(AUTHD_CONFIG, tls_table(address, &format!("/root/{dir}")));
        host.start_daemon("");
        session(&host, "/bin/true && forbidden").fails(
            if failure.is_some() { 125 } else { 126 },
            failure.unwrap_or("denied by policy"),
        );
        host.stop_daemon("TERM");
    }
    assert_eq!(received(&host, 300, "authorize").len(), 3);
}

#[test]
fn servers_are_reached_by_name_over_ipv6_and_from_a_source_and_a_device() {
    let host = host!(Host::bare());
    let _servers = [
        host.tacacs_server(49),
        host.server(&format!("python3 {SUPPORT}/tacacs_server.py ::1 4949")),
    ];
    host.root("ip link add other type veth peer name other-end; ip link set other up").ok();
    for (address, settings, port, peer) in [
        ("localhost", "source_address = '127.0.0.9'\ndevice = 'lo'", 49, Some("127.0.0.9")),
        ("[::1]:4949", "", 4949, Some("::1")),
        ("localhost6:4949", "", 4949, Some("::1")),
        ("localhost", "device = 'other'", 49, None),
    ] {
        host.write(AUTHD_CONFIG, host.tacacs_table(address) + settings);
        host.start_daemon("");
        let ran = session(&host, "true");
        let last = received(&host, port, "authorize").pop().filter(|_| ran.code == 0);
        assert_eq!(
            last.as_ref().and_then(|request| request["peer"].as_str()),
            peer,
            "{address} {settings}: {ran:#?}"
        );
        host.stop_daemon("TERM");
    }
}

#[test]
fn a_key_that_others_can_read_is_refused_and_no_key_is_logged() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    host.stop_daemon("TERM");
    host.start_daemon("-vvvv");
    session(&host, "/bin/true").ok();
    assert_eq!(host.root("(sessionctl doctor; sessionctl status) | grep -r made-up-test-key - /var/log /var/lib/session-wrapper").code, 1);
    host.root("chmod 640 /etc/session-wrapper/tacacs.key; session-authd")
        .fails(1, "tacacs.key: others have access to this key");
    host.root(
        "cd /etc/session-wrapper; chmod 600 tacacs.key; echo more >>tacacs.key; session-authd",
    )
    .fails(1, "tacacs.key:2: a second line");
}
