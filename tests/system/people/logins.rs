//! Whose a login to a shared account is.

use super::{certify, edit, with_people};
use crate::{
    host::{AUTHD_CONFIG, CONFIG, Host, Job},
    people_support::{self as people, PEOPLE, fingerprint, with_key},
};
use serde_json::json;

fn open(host: &Host, key_and_options: &str) -> Job {
    let mut job = host.job(&format!("login-with {key_and_options} -T"));
    job.ask(":");
    job
}

#[test]
fn three_people_and_a_certificate_have_their_own_rights_and_records() {
    let host = host!(with_people());
    host.write(CONFIG, "recording = 'output'");
    people::each_has_their_own_rights(&host);
    let start = host.record(json!({"event": "session_start", "user": "ci-42"}));
    assert_eq!(start["authenticated_by"][0]["principals"], json!(["netop", "dba", "leads"]));
    assert!(start["authenticated_by"][0]["expires"].as_str() > start["time"].as_str());
    let found = host.root(&format!("sessionctl search {}", fingerprint(&host, "bob")));
    assert!(found.ok().contains(" bob permitted  login to netop"), "{found:?}");
    let users = "sessionctl log --user netop --event session_start | cut -d ' ' -f 3 | xargs";
    assert_eq!(host.root(users).ok(), "ann bob cat ci-42 netop");
    host.wait_for("sessionctl search slept --user ann | grep -v 'login to run' | grep slept");
    let stores = "sessionctl status --json | jq -r '.storage.users[].user' | sort | xargs";
    assert_eq!(host.root(stores).ok(), "ann bob cat ci-42 netop root");
    let listed = with_key(&host, "ci", "sessionctl list");
    assert!(
        listed.ok().contains("For ci-42")
            && listed.out.contains("whoami")
            && !listed.out.contains("uname")
    );
    host.root("sessionctl verify").ok();
}

#[test]
fn a_server_is_asked_about_the_person_and_gets_their_accounting() {
    let host = host!(with_people());
    let _server = host.tacacs_server(4949);
    host.write("/tmp/tacacs-4949.json", r#"{"unknown": ["cat", "netop"]}"#);
    host.write(AUTHD_CONFIG, host.tacacs_table("127.0.0.1:4949"));
    host.restart_daemon();
    people::a_server_sees_each_person(&host);
    let accounted =
        r#"jq -r 'select(.call == "stop") | .user' /tmp/tacacs-4949.jsonl | sort -u | xargs"#;
    host.wait_for(&format!(r#"[ "$({accounted})" = 'ann bob ci-42' ]"#));
}

#[test]
fn a_certificate_names_somebody_only_if_a_listed_authority_has_signed_it() {
    let host = host!(with_people());
    // The account's users can add an authority of their own to what sshd accepts.
    host.root("cd /root/keys; for own in stranger ann; do echo cert-authority $(<$own.pub); done >>/etc/ssh/authorized_keys").ok();
    for (from, options, outcome) in [
        (None, "-s stranger -I bob", Err("nor its certificate's authority")),
        (Some("stranger"), "-s stranger -I bob", Err("nor its certificate's authority")),
        (Some("ann"), "-s ann -I bob", Ok(("ann", "root"))),
        (Some("ann"), "-s ca -I bob", Err("names bob, but its key is ann's")),
        (None, "-s ca -I root", Err("are not people")),
        (None, "-s ca -I NetOp", Err("are not people")),
        (None, "-s ca -I 0", Err("is no name")),
        (None, "-s ca -I ''", Err("is no name")),
        (None, r"-s ca -I $'bob\n\e[2J'", Err(r"`bob\x0a\x1b[2J` is no name")),
        // The authority cannot give the group `leads`, which bob's own key has.
        (None, "-s ca -I bob", Ok(("bob", "root"))),
    ] {
        certify(&host, "forged", from, &format!("{options} -n netop,leads"));
        let only_the_certificate = "-o PubkeyAcceptedAlgorithms=ssh-ed25519-cert-v01@openssh.com";
        let ran = host
            .root(&format!("login-with forged {only_the_certificate} 'sudo uname; sudo whoami'"));
        match outcome {
            Err(cause) => ran.fails(125, cause),
            Ok((name, output)) => {
                assert_eq!(ran.ok(), output, "{options}");
                assert_eq!(host.record(json!({"event": "session_start"}))["user"], name);
            }
        }
    }
    edit(&host, "/- { key/s/ }$/, names: ci-* }/");
    with_key(&host, "forged", ":").fails(125, "may not issue the key ID `bob`");
    with_key(&host, "ci", ":").ok();
}

#[test]
fn a_password_or_a_key_that_pam_has_not_seen_is_refused_unless_a_person_is_named_for_it() {
    let host = host!(with_people());
    host.root("start-sshd 23 -o UsePAM=no -o ExposeAuthInfo=yes; start-sshd 24 -o PasswordAuthentication=yes; echo netop:pw | chpasswd").ok();
    host.write_program("/tmp/askpass", "#!/bin/sh\necho pw");
    let forged = format!("SSH_AUTH_INFO_0=publickey {}", host.read("/root/keys/bob.pub"));
    host.write("/home/netop/.pam_environment", forged);
    let logins = [
        ("login-with ann -p 23", "has not passed this login's key"),
        (
            "SSH_ASKPASS=/tmp/askpass SSH_ASKPASS_REQUIRE=force ssh -p 24 -o BatchMode=no -o PubkeyAuthentication=no netop@localhost",
            "was not made with a key",
        ),
        ("login-with stranger", "does not have the key"),
    ];
    for (login, cause) in logins {
        host.root(&format!("{login} :")).fails(125, cause);
    }
    host.record(json!({"event": "session_start", "user": "netop", "source": "people", "outcome": "prevented"}));
    edit(&host, "1a default_person: guest");
    for (login, _) in logins {
        host.root(&format!("{login} sudo touch /tmp/ran")).fails(1, "no person is known");
    }
    assert_eq!(host.records(&json!({"event": "session_start", "user": "guest"})).len(), 3);
}

#[test]
fn a_person_who_is_removed_or_revoked_loses_their_rights_in_open_logins() {
    let host = host!(with_people());
    let mut logins = ["ann", "bob", "ci"].map(|key| open(&host, key));
    let mut who = || logins.each_mut().map(|login| login.ask("sudo whoami"));
    assert_eq!(who(), ["root"; 3]);
    edit(&host, "/  ann:/d; 1a revoked: [ci-42]");
    for _ in 0..2 {
        let [ann, bob, ci] = who();
        assert!(ann.contains("no longer says that this login's key is ann's"), "{ann}");
        assert!(bob == "root" && ci.contains("ci-42 is revoked"), "{bob} {ci}");
        host.restart_daemon();
    }
    edit(&host, "1a default_person: guest");
    assert!(who()[0].contains("no longer says"));
    host.record(json!({"event": "exec", "user": "ann", "source": "people"}));
    edit(&host, &format!("s|ci-42|{}|", fingerprint(&host, "bob")));
    assert!(who()[1].contains("is revoked"));
}

#[test]
fn sessions_grants_and_kill_go_by_the_person() {
    let host = host!(with_people());
    let [mut ann, mut cat] = ["ann", "cat"].map(|key| open(&host, key));
    assert_eq!(host.root("sessionctl sessions | awk '{print $2}' | xargs").ok(), "USER ann cat");
    host.root("sessionctl grant netop leads --for 1h --reason a").fails(1, "a shared account");
    host.root("for name in cat ci-42; do sessionctl grant $name leads --for 1h --reason a; done")
        .ok();
    assert!(cat.ask("sudo uname") == "Linux" && ann.ask("sudo uname").contains("denied"));
    with_key(&host, "ci", "sudo uname").ok();
    host.root("sessionctl kill --user cat; sessionctl kill --user dan").ok();
    assert_eq!(ann.ask("sudo whoami"), "root");
    assert_eq!(
        host.root("sessionctl kill --user netop --json").json()["ended"].as_array().unwrap().len(),
        1
    );
}

#[test]
fn a_login_is_named_under_audit_after_an_outage_and_when_its_account_becomes_shared() {
    let host = host!(with_people());
    let sessions =
        || host.root("sessionctl sessions --json | jq -r '.[].user' | xargs").ok().to_owned();
    host.write(CONFIG, "profile.mode = 'audit'");
    let ann = open(&host, "ann");
    assert_eq!(sessions(), "ann");
    with_key(&host, "stranger", "/bin/true").ok();
    host.record(json!({"event": "session_start", "source": "people", "outcome": "would_deny"}));
    ann.finish();
    host.wait_for_no_wrapper();

    host.write(CONFIG, "fail_policy = 'open'");
    host.stop_daemon("KILL");
    with_key(&host, "cat", "/bin/true alone").ok();
    host.wait_for_no_wrapper();
    let mut bob = open(&host, "bob");
    host.start_daemon("");
    host.record(json!({"args": ["alone"], "user": "cat"}));
    assert_eq!([bob.ask("sudo uname"), sessions()], ["Linux", "bob"]);

    let mut own = host.job("to=viewer login-with ann -T");
    own.ask(":");
    edit(&host, r"s/\[netop]/[netop, viewer]/");
    own.ask("/bin/true later");
    host.record(json!({"args": ["later"], "user": "ann", "account": "viewer"}));
    assert_eq!(sessions(), "bob ann");
}

#[test]
fn root_can_be_shared_and_rescue_users_and_local_logins_keep_working() {
    let host = host!(with_people());
    edit(&host, r"s/\[netop]/[netop, root]/");
    assert!(
        host.root("sessionctl enable root").ok().contains("root's shell can rewrite the rules")
    );
    host.root("to=root login-with bob sessionctl grant ann leads --for 1h --reason a").ok();
    host.record(json!({"event": "operator", "action": "grant", "user": "bob"}));
    host.record(json!({"event": "exec", "user": "bob", "account": "root"}));
    host.root("to=root login-with stranger :").fails(125, "root is a shared account");
    host.root("su - netop -c /bin/true; su - root -c /bin/true").ok();
    host.record(json!({"event": "session_start", "user": "root", "login_kind": "su"}));

    host.write(CONFIG, "rescue_users = ['root']");
    host.root("to=root login-with stranger /bin/true rescued").ok();
    assert!(
        host.record(json!({"event": "rescue"}))["message"]
            .as_str()
            .unwrap()
            .contains("does not have the key")
    );
    host.record(json!({"args": ["rescued"], "user": "root"}));
}

#[test]
fn a_broken_or_missing_file_leaves_the_last_good_people_in_force() {
    let host = host!(with_people());
    host.root(&format!("cp {PEOPLE} /tmp/good")).ok();
    edit(&host, "s/groups: .dba.,/grops: [dba],/");
    for (change, cause) in
        [(":", "people.yaml:4: unknown key `grops`"), (&*format!("rm {PEOPLE}"), "it is missing")]
    {
        host.root(change).ok();
        host.restart_daemon();
        assert_eq!(with_key(&host, "ann", "sudo whoami").ok(), "root");
        with_key(&host, "stranger", ":").fails(125, "shared account");
        host.root("sessionctl gate off").fails(1, "locked out");
        assert_eq!(host.root("sessionctl check").code, 1);
        for command in ["status", "doctor"] {
            assert!(host.root(&format!("sessionctl {command}")).out.contains(cause), "{command}");
        }
    }
    host.write(PEOPLE, "version: 1\nshared_accounts: []");
    host.wait_for("login-with stranger :");
}

#[test]
fn each_person_has_a_tmux_server_of_their_own() {
    let host = host!(with_people());
    for key in ["ann", "cat"] {
        with_key(&host, key, &format!("tmux new -d '/bin/true in-{key}; read'")).ok();
        host.record(
            json!({"command": "/usr/bin/true", "args": [format!("in-{key}")], "user": key}),
        );
    }
    assert_eq!(with_key(&host, "ann", "tmux ls | wc -l").ok(), "1");
    // Somebody else has taken the name of the directory.
    let dir = with_key(&host, "bob", "echo $TMUX_TMPDIR");
    host.root(&format!("chown viewer {}", dir.ok())).ok();
    assert_ne!(with_key(&host, "bob", "tmux new -d").code, 0);
    assert_eq!(host.ssh("viewer", "echo ${TMUX_TMPDIR-unset}").ok(), "unset");
}

#[test]
fn each_person_reaches_only_their_own_forwarded_agent() {
    let host = host!(with_people());
    let mut logins = ["ann", "bob"].map(|key| {
        let agent = format!(
            "export SSH_AUTH_SOCK=/root/{key}.agent; ssh-agent -a $SSH_AUTH_SOCK >/dev/null 2>&1"
        );
        let mut job =
            host.job(&format!("{agent}; ssh-add -q /root/keys/{key}; login-with {key} -AT"));
        job.ask(":");
        job
    });
    let list = "ssh-add -L | cut -d ' ' -f 3";
    assert_eq!(logins.each_mut().map(|login| login.ask(list)), ["ann", "bob"]);
    let socket = logins[0].ask("echo $SSH_AUTH_SOCK");
    let without_forwarding =
        |key| with_key(&host, key, &format!("SSH_AUTH_SOCK={socket} {list}")).out;
    assert_eq!(["cat", "bob"].map(without_forwarding), ["", "bob\n"]);
    let [ann, mut bob] = logins;
    ann.finish();
    assert_eq!(bob.ask(list), "bob");
}
