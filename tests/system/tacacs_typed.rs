//! `ask_about = "typed"`: the server is asked about what the user typed, and about nothing else.

use crate::{
    host::Host,
    tacacs::{received, session, set_policy, with_servers},
};
use serde_json::json;

/// The commands that the server is asked about while `line` runs, and whether one was denied.
fn asked(host: &Host, line: &str) -> (String, bool) {
    let before = received(host, 4949, "authorize").len();
    let ran = session(host, &format!("{line}; :"));
    let commands =
        received(host, 4949, "authorize").split_off(before).into_iter().filter_map(|request| {
            let command = request["args"]
                .as_array()?
                .iter()
                .find_map(|field| field.as_str()?.strip_prefix("cmd=/"))?;
            command.rsplit('/').next().map(String::from)
        });
    (commands.collect::<Vec<_>>().join(" "), ran.err.contains("denied by policy"))
}

#[test]
fn a_permitted_command_covers_its_helpers_and_sudo_exactly_its_command() {
    let (host, _servers) = host!(with_servers(&[4949], "[tacacs]\nask_about = 'typed'"));
    host.write_program("/usr/local/bin/show", "#!/usr/bin/env python3\nimport os, sys\nos.system('forbidden /tmp/helper-$(id -u); ' + ' '.join(sys.argv[1:]))\n");
    host.root(
        "cd /home/netop; mkdir bin; ln -s /usr/local/bin/forbidden bin/whoami; chown -R netop bin",
    )
    .ok();
    for (line, commands, is_denied) in [
        ("show", "show", false),
        ("sudo show", "sudo", false),
        ("sudo -n -u plain whoami", "sudo", false),
        ("id; uname", "", false),
        ("forbidden /tmp/ran", "forbidden", true),
        ("sh -c 'forbidden /tmp/ran'", "dash forbidden", true),
        ("nice forbidden /tmp/ran", "nice forbidden", true),
        ("sudo forbidden /tmp/ran", "sudo", true),
        ("sudo sh -c 'forb\"\"idden /tmp/ran'", "sudo forbidden", true),
        ("sudo PATH=$PWD/bin $PWD/bin/whoami /tmp/ran", "sudo forbidden", true),
        ("sudo LD_PRELOAD=/tmp/x.so whoami", "sudo whoami env", false),
        ("show sudo -e /nonexistent/x", "show sudoedit", false),
    ] {
        let (found, was_denied) = asked(&host, line);
        assert!(found.starts_with(commands) && was_denied == is_denied, "{line}: {found}");
        assert!(found == commands || line.contains("sudo -e"), "{line}: {found}");
    }
    assert!(
        host.exists("/tmp/helper-0")
            && host.exists("/tmp/helper-61001")
            && !host.exists("/tmp/ran")
    );
    host.record(json!({"command": "/usr/local/bin/forbidden", "run_as": "root", "rule": "typed", "outcome": "permitted"}));
    let explained =
        host.root("sessionctl explain --ask-servers --json --user netop -- sudo show x").json();
    assert!(
        explained["decision"] == "allow"
            && explained["servers"].is_null()
            && explained["after"][0]["servers"].is_object(),
        "{explained}"
    );
}

#[test]
fn a_variable_is_asked_about_again_unless_the_server_saw_it_and_it_loads_no_code() {
    let (host, _servers) = host!(with_servers(&[4949], "[tacacs]\nask_about = 'typed'"));
    host.write_program("/usr/local/bin/show", "#!/bin/sh\nbasename /$FOO\n");
    host.write("/etc/sudoers.d/x", "Defaults env_keep+=KEPT\n");
    set_policy(&host, json!({"deny": "^(?!$|/usr/bin/sudo .*show )"}));
    assert_eq!(asked(&host, "sudo FOO=bar show version"), ("sudo".into(), false));
    assert_eq!(session(&host, "sudo FOO=bar show version").ok(), "bar");
    for (line, names) in [
        ("sudo PYTHONPATH=/tmp show version", "PYTHONPATH"),
        ("sudo 'FOO=a[$(id)]' show version", "FOO"),
        ("FOO=bar sudo --preserve-env=FOO show FOO=bar", "FOO"),
        ("FOO=bar sudo --preserve-env=FOO -p FOO=bar show version", "FOO"),
        ("KEPT=1 sudo FOO=bar show version", "KEPT, FOO"),
    ] {
        session(&host, line).fails(1, &format!("it was asked about with {names} set"));
    }
}
