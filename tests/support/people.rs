//! People in one shared account, in the sandbox and in the guest.

use crate::{
    host::{Ran, quote},
    shared::Machine,
};
use serde_json::json;

pub const PEOPLE: &str = "/etc/session-wrapper/people.yaml";
pub const RULES: &str = "version: 2
default_action: allow
rules:
  - { name: not-cat, match: { user: cat, command: /usr/bin/sleep }, action: deny }
  - { name: dba, match: { group: dba, run_as: root, command: whoami }, action: allow }
  - { name: leads, match: { group: leads, run_as: root, command: uname }, action: allow }
  - { name: ask, match: { run_as: root, command: touch }, action: approve, approvers: leads }
  - { name: no-root, match: { run_as: root, by_sudo: true }, action: deny }
";
pub const SIGN: &str = "ssh-keygen -qY sign -n session-wrapper-approval -f";

pub fn set_up(machine: &impl Machine, authorized_keys: &str) {
    let script = quote(include_str!("people.sh"));
    machine.root(&format!("bash -c {script} - {authorized_keys}")).ok();
    machine.set_rules(RULES);
}

pub fn with_key(machine: &impl Machine, key: &str, command: &str) -> Ran {
    machine.root(&format!("login-with {key} {}", quote(command)))
}

pub fn fingerprint(machine: &impl Machine, key: &str) -> String {
    machine.root(&format!("ssh-keygen -lf /root/keys/{key}.pub | cut -d ' ' -f 2")).ok().into()
}

/// Has `key` run a command that needs approval, and returns the request's ID.
#[track_caller]
pub fn request(machine: &impl Machine, key: &str, command: &str) -> String {
    let denial = with_key(machine, key, command).err;
    let (_, rest) = denial.split_once("`sessionctl approve ").unwrap_or_else(|| panic!("{denial}"));
    rest[..12].into()
}

/// Signs a request with `key`, and has ann hand that in.
pub fn sign(machine: &impl Machine, key: &str, id: &str) -> Ran {
    machine.root(&format!(
        "sessionctl request {id} | {SIGN} /root/keys/{key} | login-with ann sessionctl approve {id} --signature -"
    ))
}

pub fn each_has_their_own_rights(machine: &impl Machine) {
    let work = "sudo whoami; sudo uname; /bin/sleep 0 && echo slept";
    for (key, name, output) in [
        ("ann", "ann", "root slept"),
        ("bob", "bob", "root Linux slept"),
        ("cat", "cat", ""),
        // Its principal `leads` is not among its authority's groups.
        ("ci", "ci-42", "root slept"),
    ] {
        assert_eq!(with_key(machine, key, work).out.trim().replace('\n', " "), output, "{key}");
        let start =
            machine.record(json!({"event": "session_start", "user": name, "account": "netop"}));
        assert_eq!(start["authenticated_by"][0]["key"], fingerprint(machine, key));
        machine.record(json!({"event": "session_end", "user": name}));
    }
    let cause = format!("does not have the key {}", fingerprint(machine, "stranger"));
    with_key(machine, "stranger", "touch /tmp/ran").fails(125, &cause);
    machine.root("! test -e /tmp/ran").ok();
}

pub fn a_signature_approves_once_and_an_auditor_can_check_it(machine: &impl Machine) {
    let command = "sudo touch /tmp/ran";
    let id = request(machine, "ann", command);
    let script = format!(
        "set -e; cd /root/keys; login-with ann sessionctl request {id} >text; rm -f text.sig; {SIGN} dan text
        login-with cat sessionctl approve {id} --signature - <text.sig"
    );
    assert!(machine.root(&script).ok().contains("approved by dan"));
    assert_ne!(request(machine, "bob", command), id);
    with_key(machine, "ann", &format!("sessionctl request {id} --wait 1 && {command}")).ok();
    let key = fingerprint(machine, "dan");
    machine.record(json!({"event": "exec", "user": "ann", "approver": "dan", "approver_key": key}));
    let record = machine.record(json!({"event": "approval"}));
    for field in ["text", "signature"] {
        machine.write(&format!("/root/keys/kept.{field}"), record[field].as_str().unwrap());
    }
    let audit = "cd /root/keys; echo dan $(<dan.pub) >signers
        ssh-keygen -Y verify -f signers -I dan -n session-wrapper-approval -s kept.signature <kept.text";
    assert!(machine.root(audit).ok().contains(&key));

    let replay =
        |id| machine.root(&format!("sessionctl approve {id} --signature /root/keys/text.sig"));
    replay(id).fails(1, "may have lapsed or been used");
    replay(request(machine, "ann", command)).fails(1, "not over this request's text");
}

/// The server must deny `forbidden` to ann, bob and ci-42, permit them all else, and not know cat.
pub fn a_server_sees_each_person(machine: &impl Machine) {
    for key in ["ann", "bob", "ci"] {
        assert_eq!(with_key(machine, key, "sudo whoami").ok(), "root");
        with_key(machine, key, "forbidden /tmp/ran").fails(126, "denied by policy");
    }
    with_key(machine, "cat", "/bin/true").fails(125, "denied by policy");
    for name in ["ann", "bob", "ci-42", "cat"] {
        machine.record(json!({"event": "session_start", "user": name, "source": "tacacs"}));
    }
}
