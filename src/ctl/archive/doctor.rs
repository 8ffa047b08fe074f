//! The part of `sessionctl doctor` that tries the archive's credentials.

use super::{
    format::PROBE,
    s3::{Call, S3, content_md5},
    store::{Store, own_host_name},
};
use crate::findings::{Findings, Level};
use base::error::{Error, Result};
use daemon_config::archive::ArchiveConfig;
use evidence::archive_progress::Progress;
use std::{os::unix::fs::MetadataExt, path::Path, sync::atomic::Ordering};
use ureq::http::Method;

const NARROW_POLICY: &str = "give this host only s3:PutObject under its own prefix; see archive.md";

pub fn inspect(findings: &mut Findings, config: &ArchiveConfig, state_dir: &Path) {
    if let Err(error) = try_archive(findings, config, state_dir) {
        findings.fail(
            format_args!("the archive cannot be written: {error}"),
            "check [archive] in authd.toml; see archive.md",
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

fn try_archive(findings: &mut Findings, config: &ArchiveConfig, state_dir: &Path) -> Result<()> {
    let (store, host) = (Store::open(config)?, own_host_name()?);
    let progress = Progress::read(state_dir).ok().filter(|one| one.url == config.url.to_string());
    store.check_is_mounted(&progress.unwrap_or_default())?;
    let key = format!("{host}/{PROBE}");
    store.put_new(&key, b"sessionctl doctor has tried this host's credentials.\n")?;
    findings.ok(format_args!("this host can write to {}{host}/", config.url));
    let bucket = match store {
        Store::S3(bucket) => bucket,
        Store::Directory(directory) => {
            let note = "a directory has no object lock, so only its own permissions protect what was shipped";
            findings.add(Level::Note, Error::new(note), None);
            let device = |path: &Path| path.metadata().ok().map(|found| found.dev());
            if device(&directory.0) == device(state_dir) {
                findings.warn(
                    "the archive is on the state directory's own disk",
                    "mount its file system",
                );
            }
            return Ok(());
        }
    };
    if let seconds @ 1.. = bucket.clock_difference.load(Ordering::Relaxed).unsigned_abs() {
        findings.fail(
            format_args!("this host's clock differs from the storage's by {seconds} s, so its records have the wrong time"),
            "set the clock",
        );
    }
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
    let attempt =
        |method, key, query| bucket.call(&method, &Call { key, query, ..Call::default() });
    // With a digest that does not match, a write that is permitted still stores nothing.
    let foreign_write = bucket.put(".another-host/probe", b"x", &content_md5(b"other content"));
    let answers = [
        ("read objects", attempt(Method::GET, Some(probe), &[])?),
        ("list the bucket", attempt(Method::GET, None, &[("list-type", "2"), ("max-keys", "1")])?),
        ("write under another host's prefix", foreign_write?),
        ("delete objects", attempt(Method::DELETE, Some(probe), &[])?),
    ];
    let permitted = answers.into_iter().filter(|(_, answer)| ![401, 403].contains(&answer.status));
    Ok(permitted.map(|(right, _)| right).collect())
}
