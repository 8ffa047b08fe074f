//! Programs are judged and logged as what they are.

use serde_json::json;

#[test]
fn permitting_one_name_of_a_program_permits_no_other_tool() {
    let host = host!();
    for version in [1, 2] {
        let permitted = "/usr/bin/pgrep, /usr/bin/pidof, /usr/bin/sudoedit, /usr/bin/xzcat, /usr/bin/rvim, /usr/bin/last";
        host.set_rules(&format!(
            "version: {version}\nrules: [{{match: {{command: [{permitted}]}}, action: allow}}]"
        ));
        host.ssh("netop", "pgrep -V && pidof sshd && xzcat -V && rvim --version && last -V").ok();
        for (line, command) in [
            ("pkill -V", "/usr/bin/pkill"),
            ("exec -a pkill pgrep -V", "/usr/bin/pkill"),
            ("exec -a xpkill pgrep -V", "/usr/bin/pgrep:xpkill"),
            ("/usr/sbin/killall5 -0", "/usr/sbin/killall5"),
            ("exec -a killall5 pidof -0", "/usr/sbin/killall5"),
            ("sudo -V", "/usr/bin/sudo"),
            ("exec -a sudo sudoedit -V", "/usr/bin/sudo"),
            ("xz -V", "/usr/bin/xz"),
            ("vim --version", "/usr/bin/vim"),
            ("lastb -V", "/usr/bin/lastb"),
        ] {
            host.ssh("netop", line).fails(126, &format!("{command}: denied"));
            // The message names what was typed, and the record names the file.
            let recorded = host.records(&json!({"event": "exec"})).pop().unwrap();
            assert_eq!(recorded["command"], command.replace("/vim", "/vim.basic"));
        }
    }
    host.record(json!({"command": "/usr/bin/pidof", "decision": "allow"}));
}

#[test]
fn version_2_permits_the_name_as_called() {
    let host = host!();
    host.root("cd /usr/local/bin; cp /bin/true tool3.1; ln -s tool3.1 tool; ln -s tool3.1 other; ln -s /usr/bin/hd /home/netop/hd").ok();
    host.set_rules(
        "version: 2\nrules: [{match: {command: [awk, hd, tool, python3]}, action: allow}]",
    );
    host.ssh(
        "netop",
        "set -e; awk 1; nawk 1; /bin/hd; ./hd; tool; tool3.1; /usr/bin/python3.11 -V",
    )
    .ok();
    host.record(json!({"command": "/usr/bin/hexdump", "called": "hd", "identity": "/usr/bin/hd"}));
    for line in ["hexdump", "other", "exec -a other tool", "exec -a forged tool", "exec -a hd ls"] {
        host.ssh("netop", line).fails(126, "denied by policy");
    }
    host.record(
        json!({"command": "/usr/local/bin/tool3.1", "called": "forged", "decision": "deny"}),
    );
    host.set_rules(
        "rules: [{match: {command: [/usr/bin/hd, /usr/local/bin/tool]}, action: allow}]",
    );
    host.ssh("netop", "hexdump && other && (exec -a forged tool)").ok();
}

#[test]
fn a_permitted_program_can_start_itself_again() {
    let host = host!();
    for version in [1, 2] {
        host.set_rules(&format!(
            "version: {version}\nrules: [{{match: {{command: [/usr/local/bin/probe, /usr/bin/sudo], run_as: '*'}}, action: allow}}]"
        ));
        for (how, meanwhile) in [
            ("probe self exe", "cp probe new; mv new probe"),
            ("probe self exe", "ln probe linked"),
            ("probe self exe", "ln probe /usr/local/backup; rm linked"),
            ("probe self copy", "rm /usr/local/backup"),
            ("sudo probe self mount", ":"),
        ] {
            let mut login = host.job(&format!("ssh netop@localhost {how}"));
            assert_eq!(login.line(), "waiting");
            host.root(&format!("cd /usr/local/bin; {meanwhile}")).ok();
            login.send("");
            assert_eq!(login.line(), "again", "{how}; {meanwhile}");
            let record = host.records(&json!({"args": ["again-done"]})).pop().unwrap();
            assert_eq!(record["command"], "/usr/local/bin/probe");
        }
        host.ssh("netop", "echo | probe self copy altered")
            .fails(126, "unnamed:/memfd:cloned:/proc/self/exe: denied");
    }
    // A rule that the first release needed for this goes on working.
    host.set_rules("rules: [{match: {command: /usr/local/bin/probe, args: 'self *'}, action: allow}, {match: {command: 'unnamed:/memfd:cloned*'}, action: allow}]");
    assert_eq!(host.ssh("netop", "echo | probe self copy").ok(), "waiting\nagain");
}

#[test]
fn a_container_runtime_is_itself_when_it_starts_again() {
    let host = host!();
    host.set_rules("version: 2\nrules: [{match: {command: crun, run_as: [root, netop], args: 'create **'}, action: allow}]");
    for line in ["sudo crun create x", "crun create x"] {
        let ran = host.ssh("netop", line);
        assert!(!ran.err.contains("session-wrapper"), "{ran:#?}");
    }
    assert_eq!(host.records(&json!({"command": "/usr/bin/crun", "decision": "allow"})).len(), 4);
}

#[test]
fn a_hard_link_in_a_backup_changes_no_program_name() {
    let host = host!();
    host.root("cd /usr/local/bin; cp /bin/true tool.real; ln -s tool.real tool").ok();
    host.set_rules("rules: [{match: {command: /usr/local/bin/tool.real}, action: allow}]");
    host.root("ln /usr/local/bin/tool.real /usr/local/backup").ok();
    host.ssh("netop", "tool").ok();
}
