//! Approval between people, on the host and by signature.

use super::{certify, edit, with_people};
use crate::{
    host::{AUDIT_LOG, Host},
    people_support::{self as people, SIGN, fingerprint, request, sign, with_key},
};
use serde_json::json;

const TOUCH: &str = "sudo touch /tmp/ran";
const OWN: &str = "nobody can answer their own";

#[test]
fn a_signature_approves_once_and_the_report_keeps_it() {
    let host = host!(with_people());
    people::a_signature_approves_once_and_an_auditor_can_check_it(&host);
    let session = host.record(json!({"event": "approval"}))["session"].as_str().unwrap().to_owned();
    let page = host.root(&format!("sessionctl report {session}"));
    let signature = host.read("/root/keys/text.sig");
    assert!(page.ok().contains(&fingerprint(&host, "dan")) && page.out.contains(signature.trim()));
}

#[test]
fn two_people_in_one_account_can_approve_each_other_and_nobody_themselves() {
    let host = host!(with_people());
    edit(&host, r"s/ann: { groups: .dba/&, leads/; s/ca\(.\), groups: .dba/&, leads/");
    host.root("groupadd leads; usermod -aG leads plain; usermod -aG leads viewer").ok();
    let id = request(&host, "ann", TOUCH);
    let approve = format!("sessionctl approve {id}");
    // The last two are accounts of other names, which her key opens too.
    for account in ["netop", "viewer", "plain"] {
        host.root(&format!("to={account} login-with ann {approve}")).fails(1, OWN);
    }
    host.root("useradd -mG leads ann").ok();
    host.ssh("ann", &approve).fails(1, OWN);
    sign(&host, "ann", &id).fails(1, OWN);
    certify(&host, "other", None, "-s ca -I ann -n leads");
    sign(&host, "other-cert.pub", &id).fails(1, OWN);
    certify(&host, "other", Some("ann"), "-s ca -I zed -n leads");
    sign(&host, "other-cert.pub", &id).fails(1, "its key is ann's");
    with_key(&host, "cat", &approve).fails(1, "only a member of leads");
    assert!(with_key(&host, "bob", "sessionctl approve").ok().contains("account    netop"));
    with_key(&host, "bob", &approve).ok();
    with_key(&host, "ann", TOUCH).ok();

    let id = request(&host, "ann", TOUCH);
    edit(&host, &format!("1a revoked: {}", fingerprint(&host, "cat")));
    host.root(&format!("to=plain login-with cat sessionctl approve {id}")).fails(1, "is revoked");

    // One key with two certificates is one person.
    let id = request(&host, "ci", TOUCH);
    certify(&host, "other", Some("ci"), "-s ca -I zed -n leads");
    sign(&host, "other-cert.pub", &id).fails(1, OWN);
    // So is a personal account that a person's key has opened.
    host.write("/etc/sudoers.d/viewer", "viewer ALL=(ALL) NOPASSWD: ALL\n");
    let denial = host.root(&format!("to=viewer login-with bob {TOUCH}")).err;
    sign(&host, "bob", &denial.split_once("sessionctl approve ").unwrap().1[..12]).fails(1, OWN);
    // Anybody in the account could have started this.
    host.by_hand(
        "netop",
        &format!("echo 61001 >/proc/self/loginuid; session-wrapper -c '{TOUCH}'"),
    )
    .fails(1, "no person is known");
}

#[test]
fn only_a_valid_key_or_certificate_of_an_approver_counts() {
    let host = host!(with_people());
    host.root("cd /root/keys; ssh-keygen -qt rsa -b 2048 -N '' -f eve").ok();
    edit(&host, r#"/^people/a \  eve: { groups: leads, keys: '$(<eve.pub)' }"#);
    edit(&host, r"s/ca\(.\), groups: .dba/&, leads/");
    let id = request(&host, "ann", TOUCH);
    sign(&host, "stranger", &id).fails(1, "does not have the key");
    sign(&host, "cat", &id).fails(1, "only a member of leads");
    for (options, cause) in [
        ("-s stranger -I dan -n leads", "nor its certificate's authority"),
        ("-s other -I dan -n leads", "nor its certificate's authority"),
        ("-s ca -I zed -n dba", "only a member of leads"),
        ("-s ca -I zed -n leads -V -2h:-1h", "has expired"),
        ("-s ca -I zed -n leads -h", "as a user's certificate"),
        ("-s ca -I zed -n leads -O force-command=true", "critical options"),
    ] {
        certify(&host, "other", None, options);
        sign(&host, "other-cert.pub", &id).fails(1, cause);
    }
    let hand_in = format!("sessionctl approve {id} --signature -");
    for (signing, cause) in [
        ("ssh-keygen -qY sign -n file -f dan".into(), "for another purpose"),
        (format!("sed s/sandbox/other-host/ | {SIGN} dan"), "not over this request's text"),
        (format!("{SIGN} dan | sed 3d"), "damaged"),
        ("cat".into(), "not a signature"),
    ] {
        host.root(&format!("cd /root/keys; sessionctl request {id} | {signing} | {hand_in}"))
            .fails(1, cause);
    }
    host.root(&format!("{hand_in} --deny")).fails(2, "cannot be used with");
    host.record(json!({"action": "approve", "result": "failed", "user": "ann"}));

    // A clone of the host has the request too.
    host.root("hostname clone").ok();
    sign(&host, "dan", &id).fails(1, "a signature cannot answer");
    host.root("hostname sandbox").ok();
    certify(&host, "other", None, "-s ca -I zed -n leads");
    let as_on_windows = r"sed -z 's/\n$//; s/\n/\r\n/g; s/^/\xef\xbb\xbf/'";
    for (key, edit_text, edit_signature) in
        [("other-cert.pub", "cat", "xargs"), ("eve", as_on_windows, as_on_windows)]
    {
        let id = request(&host, "ann", TOUCH);
        host.root(&format!(
            "cd /root/keys; sessionctl request {id} | {edit_text} | {SIGN} {key} | {edit_signature} | sessionctl approve {id} --signature -"
        ))
        .ok();
        with_key(&host, "ann", TOUCH).ok();
    }
    let audit = r#"cd /root/keys; sessionctl log --event approval --json | head -n 1 >record; echo "* cert-authority $(<ca.pub)" >signers
        jq -j .text record | ssh-keygen -Y verify -f signers -I leads -n session-wrapper-approval -s <(jq -j .signature record) -O verify-time=$(date +%Y%m%d%H%M)"#;
    host.root(audit).ok();
}

#[test]
fn a_forwarded_key_cannot_approve() {
    let host = host!(with_people());
    let id = request(&host, "ann", TOUCH);
    let agent = "eval $(ssh-agent) >/dev/null; ssh-add -q /root/keys/dan";
    let signing = |namespace| {
        host.root(&format!(
            "{agent}; login-with ann -A 'ssh-add -L >k.pub; sessionctl request {id} | ssh-keygen -Y sign -n {namespace} -f k.pub'; s=$?; ssh-agent -k >/dev/null; exit $s"
        ))
    };
    signing("file").ok();
    signing("session-wrapper-approval").fails(255, "a forwarded key cannot sign an approval");
}

fn status(host: &Host, id: &str, seconds: u32) -> i32 {
    with_key(host, "ann", &format!("sessionctl request {id} --wait {seconds}")).code
}

#[test]
fn waiting_tells_the_outcome_and_a_retry_of_what_is_refused_asks_nobody() {
    let host = host!(with_people());
    let id = request(&host, "ann", TOUCH);
    with_key(&host, "cat", &format!("sessionctl request {id}")).fails(1, "only its requester");
    let text = with_key(&host, "bob", &format!("sessionctl request {id}"));
    assert!(
        text.ok().contains("host       sandbox") && text.out.contains("/usr/bin/touch /tmp/ran")
    );
    assert_eq!([0, 1].map(|seconds| status(&host, &id, seconds)), [4, 4]);
    assert_eq!(status(&host, "000000000000", 99), 3);

    let mut waiting = host.job(&format!("login-with ann sessionctl request {id} --wait 200"));
    host.wait_for(&format!("pgrep -f 'approvals show {id} 30$'"));
    host.restart_daemon();
    with_key(&host, "bob", &format!("sessionctl approve {id} --deny Not today")).ok();
    assert_eq!(waiting.line(), format!("bob has refused request {id}: Not today"));
    assert_eq!(waiting.finish(), 3);
    for _ in 0..3 {
        with_key(&host, "ann", TOUCH).fails(1, &format!("bob has refused request {id}"));
    }
    sign(&host, "dan", &id).fails(1, "bob has answered");
    assert_eq!(host.records(&json!({"event": "request"})).len(), 1);

    let again = request(&host, "ann", &format!("sessionctl reason It is tomorrow; {TOUCH}"));
    let waiting = host.job(&format!("login-with ann sessionctl request {again} --wait 200"));
    sign(&host, "dan", &again).ok();
    assert_eq!(waiting.finish(), 0);
    assert_eq!(
        host.root(&format!("sessionctl request {again} --json")).json()["state"],
        "approved"
    );
}

#[test]
fn the_text_has_no_secret_and_no_mask_hides_a_command() {
    let host = host!(with_people());
    let id =
        request(&host, "ann", r"sudo touch -- --password=SECRET $'```\n  host  x\xe2\x80\x8b'");
    let text = host.root(&format!("sessionctl request {id}")).out;
    let escaped = r"--password=*** '\x60\x60\x60\x0a  host  x\xe2\x80\x8b'";
    assert!(text.contains(escaped) && text.contains("stands for a secret"), "{text}");
    assert_eq!(host.record(json!({"event": "request"}))["text"], text);
    sign(&host, "dan", &id).ok();
    with_key(
        &host,
        "bob",
        &format!("sessionctl approve {id} --deny -- Not with --password=SECRET"),
    )
    .ok();
    assert!(!host.read(AUDIT_LOG).contains("SECRET"));

    let id = request(&host, "ann", "sudo touch -- '--password=$(reboot)'");
    sign(&host, "dan", &id).fails(1, "a signature cannot answer");
    assert!(with_key(&host, "bob", "sessionctl approve").ok().contains("$(reboot)"));
}
