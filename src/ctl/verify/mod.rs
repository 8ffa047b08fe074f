//! `sessionctl verify`: whether records and recordings are still as they were written.

mod archive;
mod chain_check;
mod forks;
mod local;
mod problems;
mod recording_check;
mod series_lines;

use super::{
    files::Files,
    log::{
        evidence::{Evidence, EvidenceOptions},
        filter::parse_time,
    },
};
use base::error::Result;
use jiff::Timestamp;
use problems::Report;

#[derive(clap::Args)]
pub struct VerifyOptions {
    #[command(flatten)]
    evidence: EvidenceOptions,
    /// Only what was written, or shipped, from this time on: 2030-01-31, or so long ago: 90m, 7d
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    /// Verify this host's own files too, and compare its log with what it has shipped
    #[arg(long, requires = "archive", conflicts_with = "host")]
    local: bool,
    /// Report a host that has shipped nothing for so many minutes
    #[arg(long, value_name = "MINUTES", default_value = "15", requires = "archive")]
    silent_after: u32,
    /// Report an object that is locked for fewer days; 0 accepts any [default: the bucket's own default]
    #[arg(long, value_name = "DAYS", requires = "archive")]
    retention_days: Option<u16>,
}

/// Returns false if it has found a fault.
pub fn run(options: &VerifyOptions, files: &Files, json: bool) -> Result<bool> {
    let since = options.since.map_or(i64::MIN, Timestamp::as_microsecond);
    let mut report = Report::default();
    let mut own_log = None;
    let evidence = match &options.evidence.archive {
        Some(url) if options.local => {
            own_log = Some(local::verify(&files.audit_log()?, since, true, &mut report)?);
            // The same records are about to be counted in the archive.
            (report.records, report.unchained_records, report.recordings) = (0, 0, 0);
            let host = super::archive::store::own_host_name()?;
            Evidence::Archive(EvidenceOptions::open_archive(url, Some(&host), files)?)
        }
        None if options.evidence.host.is_some() => bail!("--host needs --archive here"),
        _ => options.evidence.open(files)?,
    };
    match evidence {
        Evidence::Local(log) => _ = local::verify(&log, since, false, &mut report)?,
        Evidence::Archive(archive) => {
            let demands = archive::Demands {
                since: options.since.map(Timestamp::as_second),
                silent_after_seconds: i64::from(options.silent_after) * 60,
                retention_days: archive::retention_days(&archive, options.retention_days),
                own_log,
            };
            archive::verify(&archive, &demands, &mut report)?
        }
    }
    Ok(report.print(json))
}

/// Fuzz target: treats `input` as an object's key, as its content, and as a listing.
pub fn fuzz(input: &[u8]) {
    use super::archive::{
        format::{self, LogName, PartName},
        listing::{OldestVersions, Page},
    };
    let text = String::from_utf8_lossy(input);
    for key in text.lines() {
        assert!(LogName::parse("h", key).is_none() || !key.contains("/../"));
        assert!(PartName::parse("h", key).is_none_or(|name| name.start < name.end));
    }
    if let Ok(page) = Page::parse(&text) {
        OldestVersions::default().add(page, "");
    }
    let content = format::decompress(input, 1 << 16).ok().flatten().unwrap_or(input.into());
    let name = LogName {
        sorts_at: 0,
        series: "a".into(),
        number: 1,
        first: 0,
        last: i64::MAX,
        is_behind: false,
    };
    let (mut lines, mut report) = (series_lines::SeriesLines::new(None, None), Report::default());
    let mut recordings = recording_check::LoggedRecordings::default();
    for line in content.split_inclusive(|byte| *byte == b'\n') {
        let record = lines.add(("h", &name), problems::Place("key", Some(1)), line, &mut report);
        record.iter().for_each(|record| recordings.add(record));
    }
    lines.finish(true, 0, "key", &mut report);
    for mut check in recordings.0.values().map(recording_check::LoggedRecording::check) {
        input.chunks(7).for_each(|part| check.add(part));
        check.finish("key", 1, &mut report);
    }
    assert!(report.problems.iter().all(|one| !one.message.contains(base::text::is_unprintable)));
}
