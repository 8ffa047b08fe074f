//! The part of `sessionctl doctor` that tries the archive's credentials.

use super::{
    format::PROBE,
    s3::{Call, S3, content_md5},
    store::{Store, own_host_name},
};
use crate::findings::{Findings, Level};
use base::error::{Error, Result};
use daemon_config::archive::ArchiveConfig;
use rusty_s3::Method;
use std::os::unix::fs::MetadataExt;

const NARROW_POLICY: &str = "give this host only s3:PutObject under its own prefix; see archive.md";

pub fn inspect(findings: &mut Findings, config: &ArchiveConfig) {
    if let Err(error) = try_archive(findings, config) {
        findings.fail(
            format_args!("the archive cannot be written: {error}"),
            "check [archive] in authd.toml, the keys in its credentials_file, and the host's name in the bucket's policy",
        );
    }
    if let Some(path) = config.credentials_file.as_deref()
        && path.metadata().is_ok_and(|found| found.mode() & 0o077 != 0 || found.uid() != 0)
    {
        findings.warn(
            format_args!("others than root have access to {}", path.display()),
            "chown root, and chmod 600 it",
        );
    }
}

fn try_archive(findings: &mut Findings, config: &ArchiveConfig) -> Result<()> {
    let (store, host) = (Store::open(config)?, own_host_name()?);
    let key = format!("{host}/{PROBE}");
    store.put_new(&key, b"sessionctl doctor has tried this host's credentials.\n")?;
    findings.ok(format_args!("this host can write to {}{host}/", config.url));
    let Store::S3(bucket) = store else {
        let note =
            "a directory has no object lock, so only its own permissions protect what was shipped";
        findings.add(Level::Note, Error::new(note), None);
        return Ok(());
    };
    match &excess_rights(&bucket, &key)?[..] {
        [] => findings.ok("its credentials cannot read, list, delete, or write for another host"),
        rights => findings.warn(
            format_args!("the archive's credentials can also {}", rights.join(", ")),
            NARROW_POLICY,
        ),
    }
    let is_local = ["127.", "localhost:", "localhost/", "[::1]"]
        .iter()
        .any(|start| bucket.address().starts_with(&format!("http://{start}")));
    if bucket.address().starts_with("http:") && !is_local {
        findings.warn(
            "records and recordings travel to the archive unencrypted",
            "use an https:// endpoint",
        );
    }
    Ok(())
}

/// Tries what a host should not be able to do. Only the probe object can be changed by this.
fn excess_rights(bucket: &S3, probe: &str) -> Result<Vec<&'static str>> {
    // With a digest that does not match, a write that is permitted still stores nothing.
    let wrong_digest = content_md5(b"other content");
    let (own, elsewhere) = (Some(probe), Some(".another-host/probe"));
    let foreign_write = Call {
        key: elsewhere,
        headers: &[("content-md5", &wrong_digest)],
        body: b"x",
        ..Call::default()
    };
    let attempts = [
        ("read objects", Method::Get, Call { key: own, ..Call::default() }),
        (
            "list the bucket",
            Method::Get,
            Call { query: &[("list-type", "2"), ("max-keys", "1")], ..Call::default() },
        ),
        ("write under another host's prefix", Method::Put, foreign_write),
        ("delete objects", Method::Delete, Call { key: own, ..Call::default() }),
    ];
    let mut rights = Vec::new();
    for (right, method, call) in attempts {
        if bucket.call(method, &call)?.status != 403 {
            rights.push(right);
        }
    }
    Ok(rights)
}
