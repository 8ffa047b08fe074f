//! Two hosts with one name and one past, as after cloning an image or restoring a snapshot.

use super::{STATE, TABLE, faults, log_in, read, recording_host, ship};
use crate::host::Host;

/// Saves the state directory under one name, and goes on with the one that has the other.
fn switch(host: &Host, save_as: &str, go_on_with: &str) {
    host.stop_daemon("TERM");
    host.root(&format!("rm -rf /tmp/{save_as}; cp -a {STATE} /tmp/{save_as}; rm -r {STATE}; cp -a /tmp/{go_on_with} {STATE}")).ok();
    host.start_daemon("");
}

/// Runs a login and ships it, so that it is stored later than all before it.
fn work(host: &Host, word: &str) {
    log_in(host, "netop", &format!("/bin/true {word}"));
    host.root("find /tmp/archive -type f -exec touch -r {} -d '-2 seconds' {} ';'");
    ship(host);
}

fn shipped(host: &Host) -> String {
    host.root(
        "sessionctl log --archive file:///tmp/archive --command true | awk '{print $7}' | xargs",
    )
    .ok()
    .into()
}

#[test]
fn all_records_of_both_clones_arrive_and_verify_names_the_cause() {
    for has_shipped_before in [true, false] {
        let host = host!(recording_host(TABLE));
        log_in(&host, "netop", "/bin/true image");
        if has_shipped_before {
            ship(&host);
        }
        switch(&host, "b", "b");
        for (word, this, other) in
            [("a1", "a", "b"), ("b1", "b", "a"), ("a2", "a", "b"), ("b2", "b", "a")]
        {
            work(&host, word);
            switch(&host, this, other);
        }
        assert_eq!(shipped(&host), "image a1 b1 a2 b2");
        let report = read(&host, "verify --json");
        assert!(
            faults(&report) == ["forked"] && report.out.contains("as clones of one image"),
            "{report:#?}"
        );
        host.root("cd /tmp/archive/sandbox/log/*; f=$(zgrep -l '\"b2\"' *); zcat $f | sed s/b2/xx/ | gzip >/tmp/new; cat /tmp/new >$f").ok();
        assert!(faults(&read(&host, "verify --json")).contains(&"changed".into()));
    }
}

#[test]
fn a_restored_snapshot_is_named_until_since_leaves_it_behind() {
    let host = host!(recording_host(TABLE));
    work(&host, "before");
    log_in(&host, "netop", "/bin/true unshipped");
    switch(&host, "snapshot", "snapshot");
    ["lost1", "lost2", "lost3"].iter().for_each(|word| work(&host, word));
    switch(&host, "unused", "snapshot");
    work(&host, "after1");
    let report = read(&host, "verify --json");
    assert!(
        faults(&report) == ["forked"] && report.out.contains("a snapshot or a backup was restored"),
        "{report:#?}"
    );
    host.root(
        "find /tmp/archive -type f -exec touch -r {} -d '-10 minutes' {} ';'; sessionctl verify",
    )
    .ok();
    ship(&host);
    ship(&host);
    work(&host, "after2");
    assert_eq!(shipped(&host), "before unshipped lost1 lost2 lost3 after1 after2");
    assert!(faults(&read(&host, "verify --json --since 5m")).is_empty());

    switch(&host, "second", "second");
    ["lost4", "lost5"].iter().for_each(|word| work(&host, word));
    switch(&host, "unused", "second");
    ["after3", "after4"].iter().for_each(|word| work(&host, word));
    assert_eq!(faults(&read(&host, "verify --json")), ["forked"]);
}

#[test]
fn objects_of_one_second_with_other_records_have_other_keys() {
    let host = host!(recording_host(TABLE));
    ship(&host);
    log_in(&host, "netop", "/bin/true one");
    host.stop_daemon("TERM");
    host.root(&format!(
        "cp -a {STATE} /tmp/clone; sed -i s/one/two/ /tmp/clone/audit.jsonl; now=$(date -d '1 hour' '+%F %T')
        for dir in {STATE} /tmp/clone; do faketime --exclude-monotonic -f \"$now\" sessionctl --state-dir $dir archive run --once; done"
    ))
    .ok();
    assert_eq!(shipped(&host), "one two");
}
