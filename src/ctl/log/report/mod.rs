//! `sessionctl report`: one login as a page of HTML, or many as a directory of pages with an index.

mod html;
mod index;
mod page;

use super::{
    evidence::Evidence,
    filter::Filter,
    reader::LogReader,
    replay::source::{self, RecordingSource},
    show::text,
    sorter::Sorter,
};
use crate::{archive::reader::THREADS, files::Files, operator_record, output::print, parallel};
use base::{
    error::{Context, Result},
    sync::lock,
    text::{counted, quoted_words},
};
use host::{paths::to_bytes, root_files::RootPath};
use index::LoginSummary;
use record::{Record, mask::Masker};
use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    sync::Mutex,
};

/// Logins are gathered until they have this many records, and are then rendered in parallel.
const RECORDS_AT_ONCE: usize = 10_000;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("pages").required(true).args(["id", "out"])))]
pub struct ReportOptions {
    /// The login to print
    id: Option<String>,
    /// Write a page for each login that has a matching record, and an index, into this directory
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    filter: Filter,
}

pub fn run(options: &ReportOptions, files: &Files) -> Result<()> {
    let (evidence, masker) = (options.filter.evidence.open(files)?, Masker(files.authd()?.secrets));
    let mut shown = Vec::new();
    if let Some(dir) = &options.out {
        shown = write_directory(dir, &options.filter, &evidence, &masker)?;
    } else if let Some(id) = &options.id {
        let (log, source) = source::find(&evidence, id, options.filter.times())?;
        let records = log.records()?;
        if records.is_empty() && source.is_none() {
            evidence.finish()?;
            bail!(
                "there is no session {id} in the log; `sessionctl log --event session_start` lists them"
            );
        }
        if source.is_some() && !evidence.is_archive() {
            operator_record::record_reading(files, "report", std::slice::from_ref(id));
        }
        print(page::render(id, &records, Ok(source), &masker, None).as_bytes());
    }
    if !evidence.is_archive() {
        operator_record::record_reading(files, "report", &shown);
    }
    evidence.finish()
}

/// A record's host and session, unless it belongs to no login.
fn login_key(record: &Record, evidence: &Evidence) -> Option<Vec<u8>> {
    // On one host, a login can outlast a change of the host's name.
    let host = if evidence.is_archive() { text(&record.host) } else { "" };
    record.session.as_ref().filter(|id| !id.is_empty()).map(|id| format!("{host}/{id}\0").into())
}

/// Calls `on_login` with the records of each login that has a record which the filter matches.
fn for_each_login(
    filter: &Filter,
    evidence: &Evidence,
    mut on_login: impl FnMut(Vec<Record>) -> Result<()>,
) -> Result<()> {
    let log = evidence.log(&filter.selection().with_rest_of_logins())?;
    let matching = filter
        .open(&log.path)?
        .filter(|(record, _)| record.seq.is_some() && filter.matches(record));
    let wanted: HashSet<_> =
        matching.filter_map(|(record, _)| login_key(&record, evidence)).collect();
    let (mut sorter, mut reader) = (Sorter::default(), LogReader::open(&log.path)?);
    reader.is_quiet = true;
    for (number, (record, line)) in (0u64..).zip(reader) {
        if let Some(key) = login_key(&record, evidence).filter(|key| wanted.contains(key)) {
            sorter.push([&key[..], &number.to_be_bytes()].concat(), line)?;
        }
    }
    let (mut current, mut records) = (Vec::new(), Vec::new());
    sorter.finish(|(mut key, line)| {
        key.truncate(key.len() - size_of::<u64>());
        if key != current && !records.is_empty() {
            on_login(std::mem::take(&mut records))?;
        }
        current = key;
        records.extend(serde_json::from_slice::<Record>(&line));
        Ok(())
    })?;
    if records.is_empty() { Ok(()) } else { on_login(records) }
}

/// Returns the logins whose recordings the pages show.
fn write_directory(
    dir: &Path,
    filter: &Filter,
    evidence: &Evidence,
    masker: &Masker,
) -> Result<Vec<String>> {
    // Screens can show secrets, and another user's directory could redirect what root writes.
    let dir = RootPath::from_operator(dir);
    dir.make_directory(0o700)?;
    let write = |name: &str, html: &str| {
        let file = dir.entry(name);
        file.write_atomically(html.as_bytes(), 0o600)
            .context(format_args!("cannot write {}", file.display()))
    };
    let (summaries, shown) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()));
    let render = |mut records: Vec<Record>| {
        source::put_in_order(&mut records);
        let summary = LoginSummary::of(&records);
        let is_unrecorded = records.first().is_some_and(|first| {
            text(&first.event) == "session_start" && first.recording.is_none()
        });
        let source = if is_unrecorded {
            Ok(None)
        } else {
            RecordingSource::on_host(evidence, &summary.host, &summary.id)
        };
        lock(&shown).extend(matches!(source, Ok(Some(_))).then(|| summary.id.clone()));
        write(
            &summary.page_name(),
            &page::render(&summary.id, &records, source, masker, Some(index::NAME)),
        )?;
        lock(&summaries).push(summary);
        Ok(())
    };
    let (mut waiting, mut count) = (Vec::new(), 0);
    for_each_login(filter, evidence, |records| {
        count += records.len();
        waiting.push(records);
        if count < RECORDS_AT_ONCE {
            return Ok(());
        }
        count = 0;
        parallel::try_for_each(std::mem::take(&mut waiting), THREADS, render)
    })?;
    parallel::try_for_each(waiting, THREADS, render)?;
    let mut summaries = lock(&summaries);
    index::write_pages(&mut summaries, &filter.times(), &write)?;
    outln!(
        "{} lists {}",
        dir.entry(index::NAME).display(),
        counted(summaries.len() as u64, "login")
    );
    if let Some(user) = std::env::var("SUDO_USER").ok().filter(|user| user != "root") {
        let chown = quoted_words([b"chown", &b"-R"[..], user.as_bytes(), to_bytes(&dir)]);
        tracing::warn!("only root can read the pages; to open them as yourself, run: sudo {chown}");
    }
    Ok(std::mem::take(&mut *lock(&shown)))
}
