//! What was on the screen can be found in `replay --text`.

use super::{cast, ended, latest, recording, text};
use crate::{
    host::{Host, quote, wait_until},
    terminal::Terminal,
};
use serde_json::json;

fn count(shown: &str, wanted: &str) -> usize {
    shown.lines().filter(|line| line.contains(wanted)).count()
}

#[test]
fn cursor_movement_latin_1_and_stty_lose_nothing() {
    let host = host!(recording("recording = 'output'"));
    let shown = |command: &str| {
        host.ssh("-tt netop", command).ok();
        text(&host, &ended(&host))
    };
    assert_eq!(shown(r"printf 'one\ntwo\e[A\n\n'"), "one\ntwo");
    assert_eq!(
        shown(r"mkdir d; cd d; touch $'caf\351' $'caf\350'; printf '%s\n' *"),
        "caf\\xe8\ncaf\\xe9"
    );
    // On a screen of 80 columns, the return would go to the start of the line's second row.
    let wide = shown(r"stty cols 132 rows 30; printf '%0120d\rstart\n' 0");
    assert_eq!(wide, format!("start{}", "0".repeat(115)));
    let events = cast(&host, &latest(&host), "");
    let position = |code: &str| events.iter().position(|event| event[1] == code).unwrap();
    assert!(events[position("r")][2] == "132x30" && position("r") < position("o"), "{events:?}");
}

/// Pastes `lines` into `shell`, presses `keys`, and returns the login's text.
fn pasted(host: &Host, shell: &str, prompt: &str, lines: &[&str], keys: &str) -> String {
    let terminal = Terminal::login(host, &shell[..3], "netop");
    terminal.enter(&format!("exec {shell}"));
    terminal.expect(prompt);
    // The shell asks for bracketed paste just after it has drawn its prompt.
    terminal.enter("echo ready-$USER");
    wait_until("the second prompt", || {
        terminal.screen().split_once("ready-netop").is_some_and(|(_, after)| after.contains(prompt))
    });
    terminal.tmux(&format!("set-buffer {} ';' paste-buffer -p", quote(&lines.join("\n"))));
    terminal.expect(lines[lines.len() - 1]);
    terminal.tmux(&format!("send-keys {keys}"));
    terminal.expect("last-netop");
    terminal.enter("exit");
    text(host, &ended(host))
}

#[test]
fn commands_that_are_pasted_into_zsh_and_fish_appear_once_each() {
    let host = host!(recording("recording = 'output'"));
    let lines = ["echo first-$USER", "echo second-$USER", "echo last-$USER"];
    for (shell, prompt, lines, keys) in [
        ("zsh -f", "sandbox%", &[lines[0], lines[2]][..], "Up Enter"),
        ("fish", "~>", &lines[..], "Enter"),
    ] {
        let shown = pasted(&host, shell, prompt, lines, keys);
        assert!(lines.iter().all(|line| count(&shown, line) == 1), "{shell}:\n{shown}");
    }
}

#[test]
fn a_line_that_is_typed_into_sudo_vim_and_saved_at_once_appears() {
    let host = host!(recording("recording = 'output'"));
    // vt100 has no alternate screen.
    for term in ["xterm", "screen", "tmux-256color", "vt100"] {
        let terminal = Terminal::login(&host, term, "netop");
        terminal.enter(&format!("TERM={term} sudo vim /etc/{term}.conf; exit"));
        terminal.expect("[New]");
        terminal.tmux("send-keys -l 'iPermitRootLogin yes'");
        terminal.expect("PermitRootLogin yes");
        terminal.tmux("send-keys Escape :wq Enter");
        let shown = text(&host, &ended(&host));
        assert_eq!(host.read(&format!("/etc/{term}.conf")), "PermitRootLogin yes\n");
        assert_eq!(count(&shown, "PermitRootLogin yes"), 1, "{term}:\n{shown}");
    }
}

#[test]
fn a_login_that_attaches_to_tmux_is_linked_with_the_one_that_started_it() {
    let host = host!(recording("recording = 'output'"));
    let starter = Terminal::login(&host, "a", "netop");
    let first = latest(&host);
    starter.enter("tmux new -s work; exit");
    starter.expect("[work]");
    let attacher = Terminal::login(&host, "b", "netop");
    let second = latest(&host);
    attacher.enter("tmux attach -d; exit");
    host.record(json!({"event": "attach", "session": second, "server_session": first}));
    host.record(
        json!({"event": "attach", "session": first, "client_session": second, "user": "netop"}),
    );
    attacher.enter("/bin/echo in-$USER; exit");
    host.wait_for_no_wrapper();
    host.record(json!({"command": "/usr/bin/echo", "session": first}));
    assert!(text(&host, &second).contains("/bin/echo in-$USER"));
    assert_eq!(host.records(&json!({"event": "attach"})).len(), 2);
    for (id, link) in
        [(&first, format!("from login {second}")), (&second, format!("to login {first}"))]
    {
        for command in ["log --session", "report"] {
            let ran = host.root(&format!("sessionctl {command} {id}"));
            assert!(ran.ok().contains(&format!("tmux attached {link}")), "{ran:#?}");
        }
    }
}
