//! Where records and recordings are read from: this host's state directory, or a fleet's archive.

use super::sorter::{Sorter, temporary_file, time_key};
use crate::{
    archive::{format, reader::Archive},
    files::Files,
};
use base::{
    error::{Context, Result},
    sync::lock,
    text::{sanitized, truncated},
};
use daemon_config::archive::{ArchiveConfig, ArchiveUrl, is_plain_name};
use evidence::log_files::quick_micros;
use host::procfs::proc_fd_path;
use policy::Glob;
use record::{Record, to_json_line};
use regex::bytes::Regex;
use std::{
    borrow::Cow,
    fs::File,
    io::{BufWriter, Write},
    ops::Range,
    path::PathBuf,
    sync::{Arc, Mutex},
};

#[derive(clap::Args, Default)]
pub struct EvidenceOptions {
    /// Read a fleet's archive, at s3://BUCKET/PREFIX or file:///DIRECTORY, instead of this host's files
    #[arg(long, value_name = "URL")]
    pub archive: Option<ArchiveUrl>,
    /// Only this host, or those that match a pattern such as 'web*'
    #[arg(long, value_name = "NAME", value_parser = HostPattern::parse)]
    pub host: Option<HostPattern>,
}

#[derive(Clone)]
pub struct HostPattern {
    text: String,
    glob: Glob,
}

impl HostPattern {
    fn parse(text: &str) -> Result<Self> {
        Ok(Self { text: text.into(), glob: Glob::parse(text)? })
    }
}

pub enum Evidence {
    /// The path of the audit log.
    Local(PathBuf),
    Archive(Arc<Archive>),
}

/// The records that a reader wants, as far as that can be told without parsing them.
pub struct Selection {
    /// In microseconds since the Unix epoch.
    pub times: Range<i64>,
    /// Lines that do not match this are not wanted.
    pub needed: Option<Regex>,
    /// In an archive, only this one of the hosts is read.
    pub only_host: Option<String>,
}

impl Selection {
    /// Widens the times by a day each way, which takes in the start and the end of most logins.
    pub fn with_rest_of_logins(self) -> Self {
        const DAY_MICROS: i64 = 86_400_000_000;
        let Range { start, end } = self.times;
        Self { times: start.saturating_sub(DAY_MICROS)..end.saturating_add(DAY_MICROS), ..self }
    }
}

/// An audit log that `LogReader` can open: the host's own, or a sorted copy from the archive.
pub struct LogFile {
    pub path: PathBuf,
    _copy: Option<File>,
}

impl EvidenceOptions {
    pub fn wants_host(&self, host: Option<&str>) -> bool {
        self.host
            .as_ref()
            .is_none_or(|wanted| host.is_some_and(|host| wanted.glob.matches(host.as_bytes())))
    }

    pub fn open(&self, files: &Files) -> Result<Evidence> {
        let Some(url) = &self.archive else { return files.audit_log().map(Evidence::Local) };
        let archive = Self::open_archive(url, self.host.as_ref().map(|host| &*host.text), files)?;
        // A misspelt name would otherwise look like a host on which nothing has happened.
        if let Some(wanted) = self.host.as_ref().filter(|host| is_plain_name(&host.text))
            && archive.store.hosts().is_ok_and(|hosts| !hosts.contains(&wanted.text))
        {
            bail!("{url} has no host of that name");
        }
        Ok(Evidence::Archive(archive))
    }

    /// On a host that ships to the same archive, its settings say how to reach it. Its credentials
    /// cannot read, so those come from the environment.
    pub fn open_archive(
        url: &ArchiveUrl,
        host: Option<&str>,
        files: &Files,
    ) -> Result<Arc<Archive>> {
        let own =
            files.authd().ok().and_then(|config| config.archive).filter(|own| own.url == *url);
        let config = match own {
            Some(own) => ArchiveConfig { credentials_file: None, ..own },
            None => ArchiveConfig::at(url.clone()),
        };
        Archive::open(&config, host).map(Arc::new)
    }
}

/// Parses a line of the archive. The record's host is that of the object, whatever the line claims.
fn parse_archived<'a>(
    archive: &Archive,
    host: &str,
    key: &str,
    line: &'a [u8],
) -> Option<(Record, Cow<'a, [u8]>)> {
    let Some(mut record) = format::parse_record(line) else {
        archive.report(host, key, "skipping a line that is not a record");
        return None;
    };
    if record.host.as_deref() == Some(host)
        && record.claimed_host.is_none()
        && line.ends_with(b"\n")
    {
        return Some((record, line.into()));
    }
    let mut fields: serde_json::Map<_, _> = serde_json::from_slice(line).ok()?;
    record.claimed_host = record.host.replace(host.into()).filter(|claimed| claimed != host);
    fields.insert("host".into(), host.into());
    fields.remove("claimed_host");
    if let Some(claimed) = &record.claimed_host {
        archive.report(
            host,
            key,
            format_args!("a record claims to be from host {}", sanitized(truncated(claimed, 255))),
        );
        fields.insert("claimed_host".into(), claimed.clone().into());
    }
    Some((record, to_json_line(&fields).into()))
}

/// Calls `on_record` in parallel with each selected record of the archive and its line.
pub fn for_each_archived(
    archive: &Archive,
    selection: &Selection,
    on_record: impl Fn(Record, &[u8]) -> Result<()> + Sync,
) -> Result<()> {
    archive.for_each_line(&selection.times, selection.only_host.as_deref(), |host, key, line| {
        let is_wanted = selection.needed.as_ref().is_none_or(|needed| needed.is_match(line))
            && quick_micros(line).is_none_or(|time| selection.times.contains(&time));
        match is_wanted.then(|| parse_archived(archive, host, key, line)).flatten() {
            Some((record, line))
                if record.micros().is_some_and(|time| selection.times.contains(&time)) =>
            {
                on_record(record, &line)
            }
            _ => Ok(()),
        }
    })
}

impl Evidence {
    pub fn is_archive(&self) -> bool {
        matches!(self, Self::Archive(_))
    }

    /// Returns a log that has at least the selected records.
    pub fn log(&self, selection: &Selection) -> Result<LogFile> {
        let archive = match self {
            Self::Local(path) => return Ok(LogFile { path: path.clone(), _copy: None }),
            Self::Archive(archive) => archive,
        };
        let sorter = Mutex::new(Sorter::default());
        for_each_archived(archive, selection, |record, line| {
            let host = record.host.as_deref().unwrap_or_default();
            let key = time_key(
                record.micros().unwrap_or(0),
                host,
                record.chain_seq.or(record.seq).unwrap_or(0),
            );
            lock(&sorter).push(key, line.into())
        })?;
        let (mut copy, mut previous) = (BufWriter::new(temporary_file()?), Vec::new());
        std::mem::take(&mut *lock(&sorter)).finish(|(_, line)| {
            // A host that has lost track of what it shipped sends the same lines again.
            if line != previous {
                copy.write_all(&line).context("cannot write a temporary file")?;
            }
            previous = line;
            Ok(())
        })?;
        let copy = copy.into_inner().context("cannot write a temporary file")?;
        Ok(LogFile { path: proc_fd_path(&copy), _copy: Some(copy) })
    }

    /// Call this after the output. It fails if some of the archive could not be read.
    pub fn finish(&self) -> Result<()> {
        match self {
            Self::Local(_) => Ok(()),
            Self::Archive(archive) => archive.finish(),
        }
    }
}
