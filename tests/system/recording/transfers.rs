//! File transfers: their files are named, and their data is not stored.

use super::{ended, recording, stored, text};
use crate::host::{CONFIG, Host};
use serde_json::json;

/// The `file` records of the latest login, as `sessionctl log` shows them.
fn files(host: &Host) -> Vec<String> {
    let id = ended(host);
    let log = host.root(&format!("sessionctl log --session {id} --event file"));
    let lines = log.ok().lines().map(|line| line.split_once(" file ").unwrap().1);
    let mut lines = Vec::from_iter(lines.map(|line| line.replace("/home/netop", "~")));
    lines.sort();
    lines
}

#[test]
fn the_files_of_scp_and_sftp_are_named() {
    let host = host!(recording("recording = 'output'"));
    host.root(r"cd /tmp; mkdir -p tree/sub back; yes CONTENT | head -c 3000000 >tree/big; echo CONTENT >tree/sub/$'a \351'").ok();
    let copy = |command: &str| {
        host.root(&format!("cd /tmp; {command}"));
        assert!(!stored(&host, &ended(&host)).contains("CONTENT"), "{command}");
        files(&host)
    };
    assert_eq!(
        copy("scp -O -rp tree netop@localhost:"),
        [r"write '~/tree/sub/a \xe9'", "write ~/tree/big"]
    );
    assert_eq!(copy("scp -O tree/big netop@localhost:id_key"), ["write ~/id_key"]);
    assert_eq!(copy("scp -O tree/big netop@localhost:/etc"), ["write /etc/big (failed)"]);
    assert_eq!(copy("scp tree/big netop@localhost:tree/sub"), ["write ~/tree/sub/big"]);
    let tree = [r"read '~/tree/sub/a \xe9'", "read ~/tree/big", "read ~/tree/sub/big"];
    for scp in ["scp -O", "scp"] {
        assert_eq!(copy(&format!("{scp} -r netop@localhost:tree back")), tree);
        assert_eq!(copy(&format!("{scp} 'netop@localhost:id_*' back")), ["read ~/id_key"]);
        host.root(
            "cd /tmp; cmp tree/big back/id_key && cmp tree/big back/tree/sub/big && rm -r back/*",
        )
        .ok();
    }
    host.write("/tmp/batch", "get id_key\n-get /etc/shadow\nmkdir d\nrename id_key d/k\nln -s d/k l\nchmod 600 d/k\nrm l\n");
    assert_eq!(
        copy("sftp -b batch netop@localhost"),
        [
            "attributes ~/d/k",
            "link ~/l to d/k",
            "mkdir ~/d",
            "read /etc/shadow (failed)",
            "read ~/id_key",
            "remove ~/l",
            "rename ~/id_key to ~/d/k"
        ]
    );
    let id = ended(&host);
    host.record(
        json!({"event": "file", "session": id, "path": "/home/netop/id_key", "access": "read"}),
    );
    assert!(text(&host, &id).contains("[file read /home/netop/id_key]\n"));
    let report = host.root(&format!("sessionctl report {id}"));
    assert!(report.ok().contains("<code>file read /home/netop/id_key</code>"));

    // A client that waits for no reply, and a server that starts elsewhere.
    host.root(r"printf '\0\0\0' | ssh netop@localhost 'cd /etc && scp -f ./hosts'").ok();
    assert_eq!(files(&host), ["read /etc/hosts"]);
    // The replies do not come through the connection, so the files cannot be followed.
    host.ssh("netop", "scp -f tree/sub/a* </dev/zero").ok();
    assert!(stored(&host, &ended(&host)).contains("CONTENT"));
}

#[test]
fn the_parser_is_unprivileged_and_without_it_a_transfer_is_stored_in_full() {
    let host = host!(recording("recording = 'all'"));
    host.root("echo CONTENT >/tmp/data").ok();
    let mut sftp = host.job("sftp -b - netop@localhost");
    sftp.send("put /tmp/data first");
    host.record(json!({"event": "file", "path": "/home/netop/first"}));
    let parser = host.root("pgrep -u nobody -x session-wrapper").ok().to_owned();
    let status = host.read(&format!("/proc/{parser}/status"));
    assert!(status.contains("CapEff:\t0000000000000000") && status.contains("Seccomp:\t2"));
    host.root(&format!("kill -KILL {parser}")).ok();
    sftp.send("put /tmp/data second");
    assert_eq!(sftp.finish(), 0);
    let stored = stored(&host, &ended(&host));
    assert!(stored.matches("CONTENT").count() == 1 && stored.contains("/home/netop/second"));
}

#[test]
fn beyond_the_limit_files_are_named_only_in_the_recording() {
    let host = host!(recording("recording = 'output'"));
    host.root("mkdir /tmp/many; cd /tmp/many; seq 10010 | xargs touch").ok();
    host.root("yes '' | tr '\\n' '\\0' | head -c 30000 | ssh netop@localhost scp -r -f /tmp/many >/dev/null").ok();
    let id = ended(&host);
    assert_eq!(host.records(&json!({"event": "file"})).len(), 10_001);
    host.root("sessionctl log -n 9 | grep 'further files are named only in the recording'").ok();
    assert_eq!(text(&host, &id).matches("[file read /tmp/many/").count(), 10_010);
}

#[test]
fn transfers_behind_other_programs_are_counted_and_lookalikes_are_not() {
    let host = host!(recording("recording = 'output'"));
    host.write(CONFIG, "recording = 'all'\ntransfer_programs = ['/usr/bin/dd']");
    host.root(
        r#"yes CONTENT | head -c 3000000 >/tmp/data
        printf '#!/bin/sh\nshift; exec ssh -p 2201 netop@localhost "$@"\n' >/tmp/forced; chmod +x /tmp/forced
        start-sshd 2201 -o 'ForceCommand=rrsync /home/netop'"#,
    )
    .ok();
    let borg = "BORG_BASE_DIR=/tmp/borg BORG_UNKNOWN_UNENCRYPTED_REPO_ACCESS_IS_OK=yes borg";
    host.root(&format!("{borg} init -e none netop@localhost:repo")).ok();
    for copy in [
        "rsync -e /tmp/forced /tmp/data host:a",
        "rsync --rsync-path 'flock /tmp/lock rsync' /tmp/data netop@localhost:b",
        &format!("{borg} create -C none netop@localhost:repo::one /tmp/data"),
        "ssh netop@localhost dd if=/tmp/data >/dev/null",
        "echo 'put /tmp/data /root/c' | sftp -b - -s 'sudo su -c /usr/lib/openssh/sftp-server' netop@localhost",
    ] {
        host.root(copy).ok();
        let id = ended(&host);
        assert!(!stored(&host, &id).contains("CONTENT"), "{copy}");
        assert!(text(&host, &id).contains("[file transfer"), "{copy}");
    }
    assert_eq!(files(&host), ["write /root/c"]);
    host.by_hand("netop", "cd; cp /bin/cat dd; cp /bin/cat sftp-server; printf '#!/bin/sh\\ncat' >borg; chmod +x borg").ok();
    for command in [
        "./dd",
        "./sftp-server",
        "./borg serve",
        "flock /tmp/lock cat",
        "sudo su -c cat",
        "dd count=0; cat",
    ] {
        host.root(&format!("echo CONTENT | ssh netop@localhost '{command}'")).ok();
        assert!(text(&host, &ended(&host)).contains("< CONTENT"), "{command}");
    }
}
