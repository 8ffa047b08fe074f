//! `sessionctl replay` and `report`.

use super::{STORE, cast, ended, latest, recording, text};
use crate::{
    agent::{FORWARDING, with_agent},
    host::{CONFIG, SUPPORT, wait_until},
    terminal::Terminal,
};
use serde_json::json;

#[test]
fn it_plays_from_a_command_at_a_speed_and_in_asciinema() {
    let host = host!(recording("recording = 'output'"));
    host.ssh(
        "-tt netop",
        "echo first; sleep 1; /bin/echo second; forbidden x; echo --password=hush",
    );
    let id = ended(&host);
    assert!(
        host.root(&format!("sessionctl replay {id} --speed 1000"))
            .ok()
            .contains("first\r\nsecond\r\n")
    );
    let seq = &host.record(json!({"command": "/usr/bin/echo"}))["seq"];
    let listed = host.root(&format!(
        "sessionctl replay {id} --commands | awk '/ .usr.bin.echo second / {{print $1}}'"
    ));
    assert_eq!(listed.ok(), seq.to_string());
    let as_json = host.root(&format!("sessionctl replay {id} --commands --json")).json();
    let mut execs = host.records(&json!({"event": "exec"}));
    execs.sort_by_key(|exec| exec["seq"].as_u64());
    let commands = |execs: &[serde_json::Value]| {
        Vec::from_iter(execs.iter().map(|exec| exec["command"].clone()))
    };
    assert_eq!(commands(as_json.as_array().unwrap()), commands(&execs));
    let from = host.root(&format!("sessionctl replay {id} --text --from {seq}"));
    assert!(
        from.ok().starts_with("second\n") && from.ok().ends_with("--password=***"),
        "{from:#?}"
    );
    host.root(&format!("sessionctl replay {id} --from 999")).fails(1, "has no command 999");

    let time_of = |options: &str| {
        let events = cast(&host, &id, options);
        let is_second = |event: &&serde_json::Value| {
            event[1] == "o" && event[2].as_str().unwrap().contains("second")
        };
        events.iter().find(is_second).unwrap()[0].as_f64().unwrap()
    };
    let real = time_of("");
    assert!(real >= 1.0 && (time_of("--speed 4") - real / 4.0).abs() < 0.001);
    assert!(time_of("--idle-limit 0.01") < 0.2 && time_of(&format!("--from {seq}")) <= real - 1.0);
    let markers: Vec<_> = cast(&host, &id, "")
        .into_iter()
        .filter(|event| event[1] == "m")
        .map(|event| event[2].clone())
        .collect();
    assert_eq!(markers.len(), host.records(&json!({"event": "exec"})).len());
    assert!(
        markers.contains(&json!("prevented /usr/local/bin/forbidden x [no-forbidden]")),
        "{markers:?}"
    );
    let terminal = Terminal::open(
        &host,
        "a",
        &format!("sessionctl replay {id} --cast >/tmp/cast; asciinema play /tmp/cast"),
    );
    terminal.expect("ended with 0");
    assert!(terminal.screen().contains("first\nsecond\n"), "{}", terminal.screen());
}

#[test]
fn it_shows_the_same_screen_and_follows_a_login() {
    let host = host!(recording("recording = 'output'"));
    let user = Terminal::login(&host, "user", "netop");
    let id = latest(&host);
    let auditor = Terminal::open(&host, "auditor", &format!("sessionctl replay {id} --follow"));
    let mut lines = host.job(&format!("sessionctl replay {id} --follow --text"));
    user.enter("ls --color /; vim -u NONE /etc/passwd");
    user.expect("root:x:0");
    user.enter("3jdd:split /etc/hosts");
    user.expect("localhost6");
    wait_until("the screens are the same", || auditor.screen() == user.screen());
    user.enter(":qa!");
    wait_until("vim has ended", || user.screen().trim_end().ends_with('$'));
    assert!(std::iter::repeat_with(|| lines.line()).take(500).any(|line| line == "::1 localhost6"));
    user.enter("exit");
    auditor.expect("ended with 0");
}

#[test]
fn a_recording_cannot_drive_the_terminal_that_replays_it() {
    let host = host!(recording("recording = 'output'"));
    host.write("/tmp/hostile", "\x1b]2;TITLE\x07\x1b]52;c;Q0xJUA==\x07\x1b[6n\x1b[c\x1b[?1000h\x1b[?1h\x1b[?1049h\x1b[?25ldrawn\n");
    let state = "display -p '#{pane_title} #{mouse_any_flag}#{keypad_cursor_flag}#{alternate_on}#{cursor_flag} #{buffer_sample}'";
    let effects = |name: &str, command: &str| {
        // The answer to the final query shows that the terminal has processed all earlier output.
        let script = format!(
            r"read x; stty -echo -icanon; {command}; printf '\e[5n'; read -d n x; printf %s ${{#x}} >/tmp/{name}"
        );
        let terminal = Terminal::open(&host, name, &script);
        terminal.tmux("set -g set-clipboard on ';' send-keys Enter");
        terminal.expect("ended with 0");
        terminal.tmux(&format!("{state} >>/tmp/{name}"));
        host.read(&format!("/tmp/{name}")).trim_end().to_owned()
    };
    assert!(effects("unfiltered", "cat /tmp/hostile").ends_with("TITLE 1110 CLIP"));
    for options in ["-tt", "-T"] {
        host.ssh(&format!("{options} netop"), "cat /tmp/hostile").ok();
        let id = ended(&host);
        assert!(text(&host, &id).contains("drawn"));
        for (name, form) in [
            ("play", ""),
            ("text", "--text"),
            (
                "cast",
                "--cast | python3 -c 'import json, sys; [print(json.loads(line)[2]) for line in list(sys.stdin)[1:]]'",
            ),
        ] {
            assert_eq!(
                effects(&format!("{name}{options}"), &format!("sessionctl replay {id} {form}")),
                "3sandbox 0001",
                "{name} {options}"
            );
        }
    }
}

#[test]
fn a_recording_of_format_1_is_read() {
    let host = host!();
    let ran = host.root(
        "sessionctl --state-dir /run/project/tests/data/format-1 replay sample --text --keys",
    );
    assert_eq!(
        ran.ok(),
        host.read("/run/project/tests/data/format-1/recordings/sample.txt").trim_end()
    );
}

#[test]
fn the_report_shows_a_login_in_a_browser_and_users_text_stays_text() {
    let host = host!(with_agent());
    host.write(CONFIG, "recording = 'output'");
    let terminal = Terminal::login(&host, "a", &format!("{FORWARDING} netop"));
    let hostile =
        r#"</pre></code><img src=x onerror=alert(1)><script>document.title=1</script>&lt;""#;
    for (number, line) in [
        "ls /nonexistent",
        "forbidden x",
        "sudo head -n 1 /etc/passwd",
        "client sign",
        "printf '%0200d\\n' 7",
        &format!("/bin/echo '{hostile}' --password=hush"),
    ]
    .into_iter()
    .enumerate()
    {
        terminal.enter(line);
        wait_until(line, || {
            let screen = terminal.screen();
            screen.matches(":~$").count() == number + 2
        });
    }
    terminal.enter("exit 3");
    let id = ended(&host);
    host.root(&format!("sessionctl report {id} >/tmp/report.html")).ok();
    let page = host.root(&format!("python3 {SUPPORT}/browse.py /tmp/report.html")).json();
    assert_eq!(page["title"], format!("netop, session {id}"));
    assert_eq!((&page["active"], &page["overflows"]), (&json!(0), &json!(false)), "{page:#}");
    for fact in ["sandbox", "127.0.0.1 on /dev/pts/", "logout with status 3", "1 denied and "] {
        assert!(page["facts"].as_str().unwrap().contains(fact), "{fact}: {page:#}");
    }
    let denials = page["denials"].as_array().unwrap();
    assert!(denials.len() == 1 && denials[0].as_str().unwrap().contains("forbidden x"), "{page:#}");
    let rows = page["rows"].as_array().unwrap();
    let row = |commands: &[&str], screen: &str| {
        let has = |cell: &serde_json::Value, text: &str| cell.as_str().unwrap().contains(text);
        let found = rows.iter().find(|row| {
            commands.iter().all(|text| has(&row["commands"], text)) && has(&row["screen"], screen)
        });
        found.unwrap_or_else(|| panic!("{commands:?} beside {screen}: {page:#}"))
    };
    row(&["/usr/bin/ls", "permitted", "exit 2", "s"], "$ ls /nonexistent");
    row(&["forbidden x", "prevented (no-forbidden)"], "denied by policy");
    let wide = row(&[], "0000007");
    assert!(wide["scrolls"] == true && wide["wraps"] == false, "{wide:#}");
    row(&["agent sign", "SHA256:"], "signed");
    row(&[hostile, "--password=***"], &format!("\n{hostile} --password=***"));
    let indents = &row(&["/usr/bin/sudo head", "/etc/passwd | as root"], "root:x:0")["indents"];
    assert!(indents[0].as_f64() < indents[1].as_f64(), "{indents}");
    assert!(!host.read("/tmp/report.html").contains("hush"));

    host.root(&format!("rm {STORE}/{id}.rec")).ok();
    assert!(
        host.root(&format!("sessionctl report {id}")).ok().contains("Recording</dt><dd>missing: ")
    );
    host.root(&format!("sessionctl replay {id}")).fails(1, "is missing: the login was recorded");

    host.write(CONFIG, "");
    host.ssh("netop", "/bin/true unrecorded").ok();
    assert!(
        host.root(&format!("sessionctl report {}", ended(&host))).ok().contains("true unrecorded")
    );
    host.root("sessionctl report 0123").fails(1, "there is no session 0123");
}
