//! What a hostile host stores is reported, and hides nothing else.

use super::{STATE, TABLE, faults, log_in, read, recording_host, ship};

const NAME: &str = "log/2030-01-01/000000Z_x_0000000001_0-1893456000.v1.jsonl.gz";

#[test]
fn forged_malformed_and_oversized_objects_are_reported_and_hide_nothing() {
    let host = host!(recording_host(TABLE));
    let id = log_in(&host, "netop", "/bin/echo genuine");
    ship(&host);
    let forged = r#"{"v":1,"time":"2026-01-01T00:00:00.000000Z","event":"exec","session":"\u001b[2J","user":"u","host":"sandbox","command":"/bin/echo","args":["genuine"]}"#;
    for (make, warning, kind) in [
        (format!("echo '{forged}' | gzip >$file"), "claims to be from host sandbox", "forged_host"),
        ("head -c 500M /dev/zero | gzip -1 >$file".into(), "decompresses to more", "malformed"),
        (
            r#"{ echo '{"time":"2026-01-01T00:00:00Z","command":"genuine","caller":{"ancestry":['; yes {}, | head -c 30M; echo '{}]}}'; } | tr -d '\n' | gzip >$file"#.into(),
            "not a record",
            "malformed",
        ),
        ("truncate -s 1G $file".into(), "it has more than", "malformed"),
        ("echo genuine >$file".into(), "not valid gzip", "malformed"),
        ("echo '[genuine' | gzip >$file".into(), "not a record", "malformed"),
        ("echo >$file$'\\e[2J'".into(), "name is not understood", "malformed"),
        ("mkfifo $file".into(), "not a regular file", "unreadable"),
        ("ln -s /etc/shadow $file".into(), "symbolic links", "unreadable"),
    ] {
        host.root(&format!(
            "rm -rf /tmp/archive/evil; file=/tmp/archive/evil/{NAME}; mkdir -p ${{file%/*}}; {make}"
        ))
        .ok();
        for command in ["log --command echo", "search genuine"] {
            let ran = host.root(&format!(
                "ulimit -d 400000; sessionctl {command} --archive file:///tmp/archive"
            ));
            assert!(
                ran.out.contains(&format!("sandbox {id}")) && ran.err.contains(warning),
                "{make}: {ran:#?}"
            );
            assert_eq!(ran.code, i32::from(kind == "unreadable"));
            assert!(!(ran.out + &ran.err).contains('\x1b'));
        }
        assert_eq!(read(&host, "log --command echo --host sandbox").ok().lines().count(), 1);
        assert_eq!(faults(&read(&host, "verify --json")), [kind], "{make}");
    }
}

#[test]
fn a_host_cannot_replace_a_recording_of_its_own_or_of_another() {
    let host = host!(recording_host(TABLE));
    let id = log_in(&host, "netop", "/bin/echo genuine");
    ship(&host);
    let forge = format!("sed s/genuine/altered/g {STATE}/recordings/{id}.rec | gzip");
    host.root(&format!("cd /tmp/archive/sandbox/recordings/{id}; touch -d '1 minute ago' *; name=$(ls); {forge} >${{name%%_*}}_0.v1.rec.gz")).ok();
    assert_eq!(read(&host, &format!("replay {id} --text")).ok(), "genuine");
    host.root("cd /tmp/archive; mkdir evil; cp -r sandbox/recordings evil").ok();
    read(&host, &format!("replay {id} --text")).fails(1, "choose one with --host: evil, sandbox");
    assert_eq!(read(&host, &format!("replay {id} --text --host sandbox")).ok(), "genuine");
}

#[test]
fn verify_finds_gaps_changes_and_a_history_that_was_told_twice() {
    let host = host!(recording_host(TABLE));
    let mut id = String::new();
    for word in ["one", "two", "three"] {
        id = log_in(&host, "netop", &format!("/bin/echo {word}"));
        ship(&host);
    }
    host.root("cp -a /tmp/archive /tmp/genuine").ok();
    let edit = |script: &str, file: &str| {
        format!("file=$(ls {file}); zcat $file | sed {script} | gzip >/tmp/new; mv /tmp/new $file")
    };
    for (alteration, expected) in [
        ("rm log/*/*_0000000001_*".into(), &["gap"][..]),
        ("rm log/*/*_0000000002_*".into(), &["gap", "removed"]),
        (edit("s/two/owt/", "log/*/*_0000000002_*"), &["changed"]),
        (edit("s/three/eerht/", &format!("recordings/{id}/*")), &["changed"]),
        (format!("rm -r recordings/{id}"), &["removed"]),
    ] {
        host.root(&format!(
            "cd /tmp; rm -r archive; cp -a genuine archive; cd archive/sandbox; {alteration}"
        ))
        .ok();
        assert_eq!(faults(&read(&host, "verify --json")), expected, "{alteration}");
    }

    host.root("cd /tmp; rm -r archive; cp -a genuine archive; rm archive/*/log/*/*_0000000003_*")
        .ok();
    assert_eq!(faults(&read(&host, "verify --json --local")), ["gap"]);

    // Root removes a login, and computes the chain anew as the manual describes it.
    host.root("cd /tmp; rm -r archive; cp -a genuine archive").ok();
    host.stop_daemon("TERM");
    host.root(&format!(
        r#"cd {STATE}; rm recordings/{id}.rec; hash=$(printf %064d 0) seq=0
        grep -v {id} audit.jsonl | while read -r line; do
            line=${{line%,\"chain_seq*}},\"chain_seq\":$((++seq)); hash=$(printf %s $hash "$line" | sha256sum | cut -c -64)
            echo "$line,\"chain_hash\":\"$hash\"}}"; printf '%020d %s\n' $seq $hash >chain-head.v1
        done >new; mv new audit.jsonl"#
    )).ok();
    host.root("sessionctl verify").ok();
    assert_eq!(faults(&read(&host, "verify --json --local")), ["rewritten"]);
    host.root("touch -d '5 seconds ago' /tmp/archive/sandbox/log/*/*").ok();
    ship(&host);
    assert_eq!(faults(&read(&host, "verify --json")), ["rewritten"]);
    assert_eq!(read(&host, &format!("replay {id} --text")).ok(), "three");
}
