use super::{import, remarks::RemarkKind};
use base::error::Result;
use policy::{request, rule_tests};
use std::fs;
use testing::for_seeds;

const SAMPLE: &str = include_str!("../../../../tests/data/site.sudoers");

/// Imports the first of `files`, and returns the rules without their tests, and the remarks.
fn imported(files: &[(&str, &str)]) -> Result<(String, Vec<(RemarkKind, String)>)> {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("more.d")).unwrap();
    files.iter().for_each(|(name, text)| fs::write(dir.path().join(name), text).unwrap());
    let (text, remarks) = import(&dir.path().join(files[0].0))?;
    let remarks = Vec::from_iter(remarks.all().map(|one| (one.kind, one.what.message.clone())));
    Ok((text.split("\ntests:\n").next().unwrap().into(), remarks))
}

/// Each case is the keys of a test, its command line, and whether that is permitted.
#[track_caller]
fn expect(files: &[(&str, &str)], cases: &[(&str, &str, bool)]) {
    let mut text = imported(files).unwrap().0 + "\ntests:\n";
    for (who, line, permitted) in cases {
        let (line, expect) =
            (policy::yaml::scalar(line), if *permitted { "allow" } else { "deny" });
        text += &format!("  - {{ {who}, run: {line}, expect: {expect} }}\n");
    }
    let failures =
        Vec::from_iter(rule_tests::failures(&request::parse(&text).unwrap(), &Default::default()));
    assert!(failures.is_empty(), "{failures:#?}\n{text}");
}

#[test]
fn includes_are_read_in_sudos_order() {
    let main = "ann ALL = /opt/a, /opt/b, /opt/c\n#includedir more.d\n # include nothing\n@include \"last one\"";
    expect(
        &[
            ("sudoers", main),
            ("more.d/10", "ann ALL = !/opt/a, !/opt/b"),
            ("more.d/9", "ann ALL = B"),
            ("more.d/9.disabled", "ann ALL = ALL"),
            ("last one", "Cmnd_Alias B = /opt/b\nann ALL = !/opt/c"),
        ],
        &[
            ("user: ann", "sudo /opt/a", false),
            ("user: ann", "sudo /opt/b", true),
            ("user: ann", "sudo /opt/c", false),
        ],
    );
}

#[test]
fn every_way_of_writing_a_line_keeps_its_meaning() {
    let text = r#"Defaults secure_path = /bin, env_keep += "A B=b*", env_check+=C
Host_Alias H1 = web*x, DB1 : H2 = ALL, !H1
"a b", %c\ d, e\x20f, !!Ann H1=(#0)NOPASSWD : /opt/a x\,y \* k=v, \
    /opt/sp\ ace "" # a comment, ALL
bob H2 = (ALL, !root) CWD=* LOG_INPUT: ^/opt/(b|c)$ ^(?i)[[:digit:]]+ a\#$ : H1 = /opt/d/
bob ALL = /opt/sh -c echo hi, /opt/passwd [!-]*, !/opt/passwd *root*
"#;
    let (ann, bob) = ("user: ann, host: db1", "user: bob, host: other");
    expect(
        &[("sudoers", text)],
        &[
            ("user: a b, host: web1x.example.net", "sudo /opt/a x,y '*' k=v", true),
            ("groups: [c d], host: db1", "sudo '/opt/sp ace'", true),
            ("user: e f, host: web.x", "sudo '/opt/sp ace'", false),
            (ann, "sudo /opt/a x,y z k=v", false),
            (ann, "sudo '/opt/sp ace' x", false),
            (ann, "sudo A=1 B=bb C=c '/opt/sp ace'", true),
            (ann, "sudo B=c '/opt/sp ace'", false),
            (ann, "sudo C=/c '/opt/sp ace'", false),
            (bob, "sudo -u daemon /opt/c 12 'A#'", true),
            (bob, "sudo /opt/c 12 'A#'", false),
            ("user: bob, host: db1", "sudo -u daemon /opt/c 12 'A#'", false),
            ("user: bob, host: db1", "sudo /opt/d/x y", true),
            ("user: bob, host: db1", "sudo /opt/d/sub/x", false),
            (bob, "sudo /opt/sh -c 'echo hi'", true),
            (bob, "sudo /opt/passwd ann", true),
            (bob, "sudo /opt/passwd -d ann", false),
            (bob, "sudo /opt/passwd ann root", false),
            (bob, "sudo -nl", true),
            (bob, "sudoedit /etc/motd", false),
            (bob, "/opt/passwd root", true),
        ],
    );
}

#[test]
fn what_rules_cannot_express_is_reported_and_never_permits_more() {
    let digest = "sha224:0GomF8mNN3wlDt1HD9XldjJ3SNgpFdbjO1+NsQ==";
    for (line, kind, part, is_permitted) in [
        (format!("ann ALL = {digest} /opt/a"), RemarkKind::LeftOut, "the digest of /opt/a", false),
        (format!("ann ALL = ALL, {digest} !/opt/a"), RemarkKind::Stricter, "any content", false),
        (format!("ann ALL = ALL, {digest} !/opt/b"), RemarkKind::Stricter, "any content", true),
        ("+admins ALL = /opt/a".into(), RemarkKind::LeftOut, "the netgroup +admins", false),
        ("ALL, !%:guests ALL = /opt/a".into(), RemarkKind::LeftOut, "%:guests", false),
        ("!+guests, ann ALL = /opt/a".into(), RemarkKind::LeftOut, "+guests", true),
        (
            "ann ALL = ALL\nann 192.0.2.0/24, ::1 = !/opt/a".into(),
            RemarkKind::Stricter,
            "::1",
            false,
        ),
        (r"ann ALL = ALL, !/opt/a ^(a)\1$".into(), RemarkKind::Stricter, "any arguments", false),
        ("ann ALL = UNDEFINED".into(), RemarkKind::LeftOut, "no alias UNDEFINED", false),
        ("ann ALL = /usr".into(), RemarkKind::LeftOut, "is a directory", false),
        ("Defaults requiretty\nann ALL = /opt/a".into(), RemarkKind::Wider, "requiretty", true),
        ("ann ALL = /opt/a, /bin/sh".into(), RemarkKind::Root, "hands out a shell", true),
    ] {
        let remarks = imported(&[("sudoers", &line)]).unwrap().1;
        assert!(
            remarks.iter().any(|(found, text)| *found == kind && text.contains(part)),
            "{line}: {remarks:#?}"
        );
        expect(&[("sudoers", &line)], &[("user: ann", "sudo /opt/a", is_permitted)]);
    }
}

#[test]
fn a_file_that_sudo_would_not_read_is_refused_with_its_line() {
    for (line, cause) in [
        ("ann ALL = ls", "a command's full path"),
        ("ann ALL = (root /bin/ls", "expected `)`"),
        ("ann /bin/ls", "expected `=`"),
        ("ann ALL = /bin/ls,", "the end of the line"),
        ("ann ALL = /bin/ls ^a", "the `$`"),
        ("ann ALL = /bin/expr a = a", "`=` as an argument"),
        (r"ann ALL = /bin/ls a\.b", "no escape"),
        ("ann ALL = NEWER=1 /bin/ls", "`NEWER` is not an option"),
        ("ann ALL = NOTAFTER=2030 /bin/ls", "not a time"),
        ("Defaults env_keep = \"A", "closing quote"),
        ("User_Alias A = a : A = b", "defined twice"),
        ("A ALL = ALL\nUser_Alias A = B : B = A", "contains itself"),
        ("@include absent", "cannot include"),
        ("@include sudoers", "include each other"),
    ] {
        let error = imported(&[("sudoers", &format!("root ALL = ALL\n{line}"))]).unwrap_err();
        assert!(error.line == Some(2) && error.message.contains(cause), "{line}: {error}");
    }
    for (text, cause) in
        [("# nothing", "no line"), ("{\"User_Specs\": [{\"New\": 1}]}", "`New`"), ("{", "JSON")]
    {
        assert!(imported(&[("sudoers", text)]).unwrap_err().message.contains(cause), "{text}");
    }
}

#[test]
fn a_damaged_line_is_refused_or_gives_rules_that_load() {
    let lines = Vec::from_iter(SAMPLE.lines().filter(|line| !line.starts_with(['@', '#'])));
    for_seeds(|rng| {
        let mut line = Vec::from_iter(lines[rng.usize(..lines.len())].chars());
        for _ in 0..rng.usize(1..4) {
            let noise = rng.choice("\\\"',:=!#%+()[]*?^$~é \n".chars().collect::<Vec<_>>());
            let at = rng.usize(..line.len());
            line.splice(at..at + rng.usize(..2), noise);
        }
        let aliases = "PG_SVC, PG_LOGS, PG_EDIT, WEB_LOGS, WEB_EDIT, SYNC";
        let text = format!("{}\n\nADMINS, WEB DBHOSTS = {aliases}", String::from_iter(line));
        if let Err(error) = imported(&[("sudoers", &text)]) {
            assert!(error.line.is_some(), "{text}: {error}");
        }
    });
}
