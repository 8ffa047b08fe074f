//! Where everything is denied by default, a login, tab completion and `sudo -i` print no denial,
//! while a typed command still does.

use crate::{
    host::{AUTHD_CONFIG, Host},
    tacacs::set_policy,
    terminal::Terminal,
};
use serde_json::{Value, json};

const RULES: &str = "version: 2
rules:
  - { match: { command: [less, sleep, zsh] }, action: allow }
  - { match: { run_as: [root, plain], command: bash, env: [NAMED] }, action: allow }";
const SERVER_PERMITS: &str = "/usr/bin/(less|sleep|zsh|sudo|bash|env NAMED=1 /usr/bin/bash)( |$)";

/// The line by which Debian 13's /etc/profile finds its parts.
const RUN_PARTS: &str =
    r"parts=$(run-parts --list --regex '^[a-zA-Z0-9_][a-zA-Z0-9._-]*\.sh$' /etc/profile.d)";

const COMPLETED: [&str; 30] = [
    "ls /etc/pass",
    "ls --col",
    "whoam",
    "cd /us",
    "cd ~ne",
    "echo $HO",
    "sudo sys",
    "sudo -u ",
    "sudo ls --",
    "ssh loc",
    "ssh -o Ciph",
    "ssh -c ",
    "scp loc",
    "systemctl sta",
    "systemctl status ",
    "journalctl -u ",
    "ip link show ",
    "ip a",
    "kill ",
    "killall ba",
    "man sudoe",
    "apt install bas",
    "apt-get remove bas",
    "dpkg -L bas",
    "git checko",
    "tar xf ",
    "tar --ex",
    "chown ro",
    "umount ",
    "grep --inc",
];

/// Calls `check` under local rules, and under a server with each value of `ask_about`.
fn under_each_method(check: fn(&Host, &str)) {
    let host = host!();
    host.root("set -e; cd /usr/share/base-files; cp dot.profile /root/.profile; cp dot.bashrc /root/.bashrc").ok();
    host.write("/etc/profile", format!("{}{RUN_PARTS}\n", host.read("/etc/profile")));
    host.root("mkdir /etc/profile.d").ok();
    host.write(
        "/etc/profile.d/x.sh",
        "[[ ! $PS1 ]] || . /usr/share/bash-completion/bash_completion\n",
    );
    host.set_rules(RULES);
    check(&host, "local");
    let _server = host.tacacs_server(4949);
    set_policy(&host, json!({"deny": format!("^(?!$|{SERVER_PERMITS})")}));
    for ask_about in ["everything", "typed"] {
        let table = host.tacacs_table("127.0.0.1:4949");
        host.write(AUTHD_CONFIG, format!("tacacs.ask_about = '{ask_about}'\n{table}"));
        host.restart_daemon();
        check(&host, ask_about);
    }
}

fn denials(host: &Host) -> Vec<Value> {
    host.records(&json!({"decision": "deny"}))
}

/// Runs `line`, and returns what the screen shows afterwards. The screen is then cleared.
fn screen_after(terminal: &Terminal, line: &str) -> String {
    terminal.enter(&format!("{line}; echo END$((1+1))"));
    terminal.expect("END2\n");
    let screen = terminal.screen();
    terminal.enter(r"printf '\e[H\e[2J'");
    crate::host::wait_until("the screen is clear", || !terminal.screen().contains("END2"));
    screen
}

#[track_caller]
fn assert_quiet(screen: &str) {
    let is_noise = |text| screen.contains(text);
    assert!(
        !["session-wrapper:", "not permitted", "bash: "].map(is_noise).contains(&true),
        "{screen}"
    );
}

/// Types `text` and a Tab, and returns the screen once the completion has ended.
fn complete(terminal: &Terminal, text: &str) -> String {
    terminal.tmux(&format!("send-keys '{text}' Tab C-u"));
    screen_after(terminal, ":")
}

#[test]
fn completion_is_denied_and_recorded_in_silence() {
    under_each_method(|host, method| {
        let (terminal, before) = (Terminal::login(host, method, "netop"), denials(host).len());
        assert_quiet(&screen_after(&terminal, ":"));
        assert_eq!(denials(host).len(), before);
        for text in COMPLETED {
            assert_quiet(&complete(&terminal, text));
        }
        assert!(denials(host).len() >= before + 10);

        // A function can also run a job, and can take an error for a candidate.
        let body = "forbidden /tmp/ran; COMPREPLY=($(: | forbidden /tmp/ran 2>&1) status$?)";
        screen_after(&terminal, &format!("f() {{ {body}; }}; complete -F f :"));
        terminal.tmux("send-keys ': ' Tab");
        terminal.expect("$ : status126");
        assert_quiet(&screen_after(&terminal, ""));
        host.record(json!({"command": "/usr/local/bin/forbidden", "outcome": "prevented"}));
        assert!(!host.exists("/tmp/ran"));
    });
}

#[test]
fn a_typed_command_shows_its_denial() {
    under_each_method(|host, method| {
        let terminal = Terminal::login(host, method, "netop");
        let denial = "session-wrapper: /usr/local/bin/forbidden: denied by policy";
        for line in [
            "forbidden",
            "x=$(forbidden)",
            "sudo forbidden",
            ": | forbidden",
            "sudo forbidden & wait",
        ] {
            let screen = screen_after(&terminal, line);
            assert!(screen.contains("denied by policy"), "{method}: {line}: {screen}");
        }
        // These are denied only once the prompt, or the pager, has changed the terminal's mode.
        let later = "(until [[ -e /tmp/go ]]; do sleep .05; done; forbidden)";
        for (line, is_ready) in [
            (format!("{later} &"), "stty -aF $tty | grep -- -icanon"),
            (format!("{later} | less"), "pgrep -x less && stty -aF $tty | grep -- -icanon"),
        ] {
            terminal.enter(&format!("tty >/tmp/tty; {line}"));
            host.wait_for(&format!("pgrep -x sleep && tty=$(</tmp/tty) && {is_ready}"));
            host.write("/tmp/go", "");
            terminal.expect(denial);
            host.root("rm /tmp/go").ok();
            if line.ends_with("less") {
                terminal.tmux("send-keys q");
                host.wait_for("! pgrep -x less");
            }
            screen_after(&terminal, ":");
        }
    });
}

#[test]
fn completion_in_zsh_is_silent_too() {
    let host = host!();
    let terminal = Terminal::login(&host, "one", "netop");
    terminal.enter("zsh -f");
    terminal.expect("sandbox%");
    screen_after(&terminal, "f() { x=$(forbidden /tmp/ran); reply=(status$?) }; compctl -K f :");
    terminal.tmux("send-keys ': ' Tab");
    terminal.expect("% : status12");
    assert_quiet(&screen_after(&terminal, ""));
    assert!(screen_after(&terminal, "forbidden /tmp/ran").contains("denied by policy"));
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn a_permitted_shell_reads_the_stock_start_up_files() {
    under_each_method(|host, method| {
        let (terminal, before) = (Terminal::login(host, method, "netop"), denials(host).len());
        for (line, prompt) in [
            ("sudo -i", "root@sandbox:~#"),
            ("sudo -s", "root@sandbox:/home/netop#"),
            ("sudo -iu plain", "plain@sandbox:~$"),
            ("sudo -i NAMED=1", "root@sandbox:~#"),
        ] {
            terminal.enter(line);
            terminal.expect(prompt);
            terminal.enter("exit");
            host.wait_for("! pgrep -x sudo");
            assert_quiet(&screen_after(&terminal, ":"));
        }
        let ran = host.ssh("netop", "sudo -iu plain echo '$PATH'");
        assert!(ran.ok().ends_with("/usr/games") && ran.err.is_empty(), "{ran:#?}");
        assert_eq!(denials(host)[before..], [Value::Null; 0], "{method}");
        host.record(json!({"command": "/usr/bin/id", "run_as": "plain", "source": "allowlist"}));
    });
}

#[test]
fn nothing_else_passes_for_a_start_up_file() {
    under_each_method(|host, method| {
        host.root("ln -sf /usr/local/bin/forbidden /tmp/mesg; ln -sf /usr/bin/id /tmp/id").ok();
        for line in [
            "sudo id -u",
            "sudo -i id -u",
            "sudo bash -c 'id -u; :'",
            "sudo bash -lc 'id; :'",
            "sudo bash -lc 'id -u root; :'",
            "sudo bash -lc 'dircolors -b /etc/shadow; :'",
            "sudo bash -lc 'LD_PRELOAD=/tmp/x.so id -u; :'",
            "sudo bash -lc '/tmp/id -u; :'",
            "sudo bash -lc '/tmp/mesg n; :'",
        ] {
            // Under `typed`, the server's verdict on sudo's line stands for its command.
            if (method, line) != ("typed", "sudo id -u") {
                let ran = host.ssh("netop", line);
                assert!(
                    ran.err.contains("denied by policy") && ran.out.is_empty(),
                    "{method}: {line}: {ran:#?}"
                );
            }
        }
        let terminal = Terminal::login(host, method, "netop");
        terminal.enter("sudo -i");
        terminal.expect("root@sandbox:~#");
        let before = denials(host).len();
        assert_quiet(&complete(&terminal, "ip link show "));
        assert!(denials(host).len() > before);
        assert!(screen_after(&terminal, "id -u").contains("/usr/bin/id: denied by policy"));
        terminal.enter("exit");
    });
}

#[test]
fn a_confined_login_shell_runs_its_one_command_quietly() {
    let host = host!();
    let rules = |starts: &str| {
        format!(
            "version: 2\nrules:\n- match: {{ run_as: plain, command: bash, args: '--login -c whoami' }}\n  \
            action: allow\n  starts: {starts}\n  confine: {{ read: /home/plain }}"
        )
    };
    host.set_rules(&rules("[whoami]"));
    let ran = host.ssh("netop", "sudo -iu plain whoami");
    assert_eq!((ran.ok(), &*ran.err), ("plain", ""));
    host.set_rules(&rules("nothing"));
    host.ssh("netop", "sudo -iu plain whoami").fails(126, "/usr/bin/id: denied by policy");
}
