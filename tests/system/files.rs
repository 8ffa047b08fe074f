//! The files that operators write: errors are reported, and it does not matter how an editor saves.

use crate::host::{AUTHD_CONFIG, CONFIG, Host, RULES};

const ALLOWLIST: &str = "/etc/session-wrapper/allowlist";
const AGENT_RULES: &str = "/etc/session-wrapper/agent.yaml";

type Saving<'a> = &'a dyn Fn(&str) -> Vec<u8>;

#[test]
fn a_fault_is_named_and_no_login_starts() {
    let host = host!();
    let refused = |why: &str| {
        let ran =
            host.root("eval $(ssh-agent) >/dev/null; ssh -A netop@localhost 'echo >/tmp/ran'");
        ran.fails(125, why);
        assert!(!host.exists("/tmp/ran") && ran.out.is_empty());
    };
    host.write(CONFIG, "\nfail_polcy = 'open'\n");
    refused("config.toml:2: unknown field `fail_polcy`, expected one of");
    host.write(CONFIG, format!("allowlist = '{ALLOWLIST}'"));
    refused("allowlist: cannot open");
    host.write(ALLOWLIST, "/bin/true\nls\n");
    refused("allowlist:2: `ls` is not an absolute path");
    host.write(ALLOWLIST, "");
    host.write(AGENT_RULES, "rules:\n- action: deny\n  match: {proces_name: git}\n");
    refused("agent.yaml:3: unknown key `proces_name`; did you mean `process_name`?");
    host.root(&format!("chmod 666 {CONFIG}")).ok();
    refused("config.toml is writable");

    for (flags, why) in [
        ("--fail-policy ajar", "ajar"),
        ("--privilege-level 16", "not between 0 and 15"),
        ("--no-such", "--no-such"),
        ("--service-endpoint 192.0.2.1:49", "loopback"),
    ] {
        host.root(&format!("session-wrapper {flags} -- touch /tmp/ran")).fails(125, why);
    }
    host.write(RULES, "rules:\n- match: {command: reboot}\n  action: deny\n");
    host.root("session-authd").fails(1, "commands.yaml:2: `reboot` would never match");
    host.write(AUTHD_CONFIG, "methods = ['locl']");
    host.root("session-authd")
        .fails(1, "authd.toml:1: unknown value `locl`; did you mean `local`?");
}

#[test]
fn every_file_reads_the_same_however_it_was_saved() {
    let host = host!(Host::bare());
    let _server = host.tacacs_server(4949);
    host.root("start-sshd; ssh-agent -a /root/agent; SSH_AUTH_SOCK=/root/agent ssh-add").ok();
    let servers = host.tacacs_table("127.0.0.1:4949");
    // Each file has its significant setting on the first or the last line.
    let files = [
        (CONFIG, format!("allowlist = '{ALLOWLIST}'\n[profile]\ndeny_basenames = ['cmp']")),
        (ALLOWLIST, "/usr/local/bin/forbidden\n/usr/bin/ssh".into()),
        (AUTHD_CONFIG, format!("methods = ['tacacs', 'local']\n{}", servers.trim_end())),
        ("/etc/session-wrapper/tacacs.key", "made-up-test-key-0123".into()),
        (
            RULES,
            "default_action: allow\nrules:\n- action: deny\n  match:\n    command: /bin/date"
                .into(),
        ),
        (AGENT_RULES, "rules:\n- action: deny\n  match:\n    ssh_dest: localhost".into()),
    ];
    let utf16 = |text: String, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let ways: [Saving; 5] = [
        &|text| text.into(),
        &|text| format!("\u{feff}{text}\n").replace('\n', "\r\n").into(),
        &|text| format!("{text}\n\n").replace('\n', " \t\n").into(),
        &|text| utf16(format!("\u{feff}{text}\n").replace('\n', "\r\n"), u16::to_le_bytes),
        &|text| utf16(format!("\u{feff}{text}"), u16::to_be_bytes),
    ];
    for save in ways {
        files.iter().for_each(|(path, text)| host.write(path, save(text)));
        host.root("chmod 600 /etc/session-wrapper/tacacs.key").ok();
        host.write("/tmp/tacacs-4949.mode", "");
        host.start_daemon("");
        let statuses = |script: &str| {
            host.root(&format!("SSH_AUTH_SOCK=/root/agent ssh -A netop@localhost '{script}'")).out
        };
        assert_eq!(
            statuses(
                "for c in \"forbidden x\" cmp \"date -I\" \"ssh plain@localhost true\"; do $c >/dev/null; echo $?; done"
            ),
            "0\n126\n0\n255\n"
        );
        host.write("/tmp/tacacs-4949.mode", "not-tacacs");
        assert_eq!(statuses("/bin/true; echo $?; date; echo $?"), "0\n126\n");
        host.stop_daemon("TERM");
    }
}
