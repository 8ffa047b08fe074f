//! Providers, bucket policies and proxies that differ from the real servers of the other tests.

use super::{faults, log_in, recording_host, ship};
use crate::{
    host::{AUTHD_CONFIG, Host, Job, SUPPORT},
    storage::{TABLE, give_host_credentials, start_shipper},
};

const ARCHIVE: &str = "--archive file:///tmp/bucket/audit/fleet";

fn with_server() -> (Host, Job) {
    let host = recording_host(TABLE);
    give_host_credentials(&host, "host");
    let (server, _) = host.server(&format!("python3 {SUPPORT}/s3_quirks.py 9000 /tmp/bucket"));
    (host, server)
}

#[test]
fn an_object_counts_as_shipped_only_when_it_is_stored_and_each_refusal_is_explained() {
    let (host, _server) = host!(with_server());
    let cases = [
        ("proxy", "a proxy may have answered", "plain", ""),
        ("empty-proxy", "a proxy may have answered", "backblaze", ""),
        (
            "other-region",
            "the bucket's region is eu-west-1, and not us-east-1",
            "demands-condition",
            "",
        ),
        ("google-loses-answers", "status 504", "google", ""),
        ("demands-aes", "demands `encryption`", "demands-aes", "encryption = 'AES256'"),
        ("demands-kms", "or a `kms_key`", "demands-kms", "kms_key = 'alias/audit'"),
        ("proxy", "status 200", "demands-header-authentication", ""),
    ];
    for (number, (failing, cause, working, setting)) in cases.into_iter().enumerate() {
        log_in(&host, "netop", &format!("/bin/true {working}"));
        host.write(AUTHD_CONFIG, TABLE);
        host.write("/tmp/quirk", failing);
        host.root("sessionctl archive run --once").fails(1, cause);
        for command in ["status", "doctor"] {
            assert!(host.root(&format!("sessionctl {command}")).out.contains(cause), "{failing}");
        }
        host.write(AUTHD_CONFIG, format!("{TABLE}{setting}"));
        host.write("/tmp/quirk", working);
        ship(&host);
        let shipped = host.root(&format!("sessionctl log {ARCHIVE} --command true"));
        assert_eq!(shipped.ok().lines().count(), number + 1, "{working}");
        assert!(
            faults(&host.root(&format!("sessionctl verify --json --local {ARCHIVE}"))).is_empty()
        );
        // This server lets anybody write anywhere.
        let doctor = host.root("sessionctl doctor").out;
        assert!(
            doctor.contains("can also write under another host's prefix\n"),
            "{working}: {doctor}"
        );
    }
}

#[test]
fn the_shipper_stops_while_an_answer_drips_in() {
    let (host, _server) = host!(with_server());
    host.write("/tmp/quirk", "drips");
    let shipper = start_shipper(&host);
    host.wait_for("ls /tmp/dripping");
    host.root(&format!("kill {shipper}")).ok();
    host.wait_for_exit(&shipper);
    assert!(!host.read("/var/log/shipper.log").contains("timeout"));
    host.write("/tmp/quirk", "plain");
    ship(&host);
    assert!(faults(&host.root(&format!("sessionctl verify --json --local {ARCHIVE}"))).is_empty());
}
