use super::*;
use rpc::proto::{ApprovalRequest, Login};
use ssh_key::{PublicKey, public::Ed25519PublicKey};
use testing::{bytes_from, for_seeds};

fn key(number: u8) -> String {
    PublicKey::from(Ed25519PublicKey([number; 32])).to_openssh().unwrap()
}

fn login(user: &str, keys: &[u8]) -> Login {
    Login {
        user: user.into(),
        kind: "ssh".into(),
        auth_info: keys.iter().map(|number| format!("publickey {}", key(*number))).collect(),
        auth_info_is_from_pam: true,
        ..Login::default()
    }
}

#[test]
fn a_login_has_the_one_person_whose_keys_it_has_or_no_rights() {
    for_seeds(|rng| {
        let owners = [(); 6].map(|()| rng.choice([None, Some("a"), Some("b")]).unwrap());
        let keys_of = |name| {
            let own = (0..6).filter(|number| owners[usize::from(*number)] == Some(name));
            Vec::from_iter(own.map(key)).join(", ")
        };
        let people = People::parse(&format!(
            "version: 1\nshared_accounts: s\npeople: {{a: {{groups: a, keys: [{}]}}, b: {{groups: b, keys: [{}]}}}}",
            keys_of("a"),
            keys_of("b")
        ))
        .unwrap();
        let used = Vec::from_iter((0..rng.usize(..4)).map(|_| rng.u8(..6)));
        let mut names = Vec::from_iter(used.iter().filter_map(|one| owners[usize::from(*one)]));
        names.sort();
        names.dedup();
        let asked = login("s", &used);
        let named = people.named(&asked).unwrap_or(asked.clone());
        match names[..] {
            [name] => {
                assert_eq!([&*named.user, &named.account], [name, "s"]);
                assert_eq!(people.groups_of_login(&named), Ok(vec![name.into()]));
                assert!(People::default().groups_of_login(&named).is_err());
            }
            _ => assert!(named.user == "s" && people.groups_of_login(&named).is_err()),
        }
        let by_host = asked.auth_info.iter().map(|line| line.replace("publickey", "hostbased"));
        for unproven in [
            Login { auth_info_is_from_pam: false, ..asked.clone() },
            Login { auth_info: by_host.collect(), ..asked.clone() },
        ] {
            assert!(
                people.named(&unproven).is_none() && people.groups_of_login(&unproven).is_err()
            );
        }
        for other in [login("own", &used), Login { kind: "console".into(), ..asked }] {
            assert!(people.named(&other).is_none() && people.groups_of_login(&other) == Ok(vec![]));
        }
    });
}

#[test]
fn what_would_be_misread_is_refused_with_its_line() {
    let (one, two) = (key(1), key(2));
    for (line, cause) in [
        (format!("people: {{a: {{keys: {one}}}, b: {{keys: {one} x}}}}"), "a has this key too"),
        (format!("people: {{a: {{keys: {one} {two}}}}}"), "more than one key"),
        (format!("people: {{a: {{keys: no-pty {one}}}}}"), "not a public key"),
        (format!("people: {{a: {{key: {one}}}}}"), "did you mean `keys`"),
        ("people: {a: {}, A: {}}".into(), "only in case"),
        ("people: {a: {}, a: {}}".into(), "given twice"),
        ("people: {S: {}}".into(), "are not people"),
        ("people: {1000: {}}".into(), "not a number"),
        ("people: {a: {groups: 'x, y'}}".into(), "as a list"),
        (format!("authorities: [{{key: {one}}}]\npeople: {{a: {{keys: {one}}}}}"), "take any name"),
        (format!("authorities: [{{key: {one}, names: []}}]"), "`names` is empty"),
        ("authorities: [{groups: a}]".into(), "no `key`"),
        ("revoked: ['a,b']".into(), "a name has"),
        ("revoked: SHA256:abc".into(), "not a fingerprint"),
        (format!("default_person: a\npeople: {{a: {{keys: {one}}}}}"), "can have no keys"),
        ("default_person: a\nrevoked: a".into(), "cannot be revoked"),
    ] {
        let error =
            People::parse(&format!("Version: 1\nshared_accounts: [s]\n{line}")).err().unwrap();
        assert!(error.line == Some(3) && error.message.contains(cause), "{line}: {error}");
    }
    for text in
        ["", "version: 1", "version: 1\nshared_accounts:", "version: 2\nshared_accounts: []"]
    {
        assert!(People::parse(text).is_err(), "{text}");
    }
}

#[test]
fn a_requests_text_has_its_own_lines_and_differs_with_its_arguments() {
    for_seeds(|rng| {
        let mut word = || base::text::to_utf8(&bytes_from(rng, b"a '`\n\\x60\xe2\x80\x8b", 4));
        let [one, other] = [[word(), word()], [word(), word()]]
            .map(|args| ApprovalRequest { args: args.into(), ..ApprovalRequest::default() });
        let [text, other_text] = [&one, &other].map(|one| request_text::to_sign(one, "h", "n", ""));
        assert_eq!(text == other_text, one == other);
        assert!(text.lines().count() == 9 && !text.contains(['`', '\u{200b}']), "{text}");
    });
}
