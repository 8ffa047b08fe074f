//! `sessionctl search`: finds text in commands, in the names of copied files, and on screens.

use super::{
    evidence::{Evidence, for_each_archived},
    filter::Filter,
    replay::{
        masked,
        transcript::{LineKind, Transcript, TranscriptLine},
    },
    show::{self, text},
    sorter::{Sorter, time_key},
};
use crate::{
    archive::{
        format::seconds,
        reader::Archive,
        recording_parts::{self, ArchivedRecording},
    },
    files::Files,
    operator_record,
    output::{print, to_the_second},
    parallel,
};
use base::{
    error::{Context, Result},
    sync::lock,
    text::{sanitized, to_utf8},
};
use record::{
    Record,
    mask::Masker,
    recording::{self, RecordingReader},
    to_json_line,
};
use regex::bytes::{Regex, RegexBuilder};
use serde::Serialize;
use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    hash::BuildHasher,
    io::{BufReader, Read},
    os::unix::fs::MetadataExt,
    path::Path,
    sync::{Arc, Mutex},
};

#[derive(clap::Args)]
pub struct SearchOptions {
    /// The text to find, exactly as written
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    text: String,
    /// Let the letters A to Z match in either case
    #[arg(short, long)]
    ignore_case: bool,
    #[command(flatten)]
    filter: Filter,
}

#[derive(Serialize)]
struct Match<'a> {
    host: &'a str,
    session: &'a str,
    user: &'a str,
    time: String,
    /// "screen", or the record's `event`.
    found_in: &'a str,
    line: &'a str,
}

struct Search<'a> {
    filter: &'a Filter,
    wanted: Regex,
    masker: Masker,
    json: bool,
    matches: Mutex<Sorter>,
    copied_files: Mutex<CopiedFiles>,
}

/// The copied files that were found in records, so that they are not listed again from recordings.
/// Only a hash of each is kept, since there can be millions.
#[derive(Default)]
struct CopiedFiles(HashSet<u64>);

impl CopiedFiles {
    fn add(&mut self, host: &str, session: &str, description: &str) {
        self.0.insert(self.0.hasher().hash_one((host, session, description)));
    }

    fn has(&self, host: &str, session: &str, annotation: &str) -> bool {
        let description = annotation.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        description
            .is_some_and(|text| self.0.contains(&self.0.hasher().hash_one((host, session, text))))
    }
}

pub fn run(options: &SearchOptions, files: &Files, json: bool) -> Result<()> {
    let evidence = options.filter.evidence.open(files)?;
    let search = Search {
        filter: &options.filter,
        wanted: literal(&options.text, options.ignore_case)?,
        masker: Masker(files.authd()?.secrets),
        json,
        matches: Mutex::default(),
        copied_files: Mutex::default(),
    };
    match &evidence {
        Evidence::Local(log) => search.on_this_host(log, files)?,
        Evidence::Archive(archive) => search.in_archive(archive, &evidence, options)?,
    }
    let mut previous = Default::default();
    std::mem::take(&mut *lock(&search.matches)).finish(|entry| {
        // A host that has lost track of what it shipped sends the same records again.
        if entry != previous {
            print(&entry.1);
        }
        previous = entry;
        Ok(())
    })?;
    evidence.finish()
}

fn literal(text: &str, ignore_case: bool) -> Result<Regex> {
    let pattern = String::from_iter(text.bytes().map(|byte| format!(r"\x{byte:02x}")));
    RegexBuilder::new(&pattern)
        .unicode(false)
        .case_insensitive(ignore_case)
        .build()
        .context("the text is too long")
}

/// The command line, the file name or the keys of a record, as a user would write them.
fn searchable(record: &Record) -> String {
    let variables = record.env.iter().flatten().map(|(name, value)| format!("{name}={value}"));
    let command = [&record.command].into_iter().flatten().chain(record.args.iter().flatten());
    let renamed_to = record.target.iter().filter(|_| record.path.is_some());
    let others = [&record.original_command, &record.path].into_iter().flatten().chain(renamed_to);
    let mut line = Vec::from_iter(variables.chain(command.chain(others).cloned())).join(" ");
    // The command may have been typed by another name, as `awk` is for `mawk`.
    if let Some(called) = &record.called {
        line += &format!("\n{called} {}", record.args.as_deref().unwrap_or_default().join(" "));
    }
    let methods = record.authenticated_by.iter().flatten();
    let keys = methods.flat_map(|one| [&one.key, &one.ca, &one.certificate_id]);
    for key in keys.chain([&record.approver_key]).flatten() {
        line += &format!("\n{key}");
    }
    line
}

impl Search<'_> {
    fn add(&self, micros: i64, order: u64, found: Match) -> Result<()> {
        let Match { host, session, user, time, line, .. } = &found;
        let output = match self.json {
            true => to_json_line(&found),
            false => {
                let session = if session.is_empty() { "-" } else { session };
                let line = format!(
                    "{host} {session} {} {user} {}",
                    to_the_second(time),
                    line.replace('\t', " ")
                );
                (sanitized(line) + "\n").into()
            }
        };
        lock(&self.matches).push(time_key(micros, host, order), output)
    }

    fn look_at_record(&self, record: &Record) -> Result<()> {
        if !self.wanted.is_match(searchable(record).as_bytes()) || !self.filter.matches(record) {
            return Ok(());
        }
        let line = match &record.original_command {
            Some(command) if self.wanted.is_match(command.as_bytes()) => {
                format!("login to run: {command}")
            }
            _ => show::describe(record).trim_start().into(),
        };
        let [host, session, user, found_in] =
            [&record.host, &record.session, &record.user, &record.event].map(text);
        if found_in == "file" {
            lock(&self.copied_files).add(host, session, &line);
        }
        let found =
            Match { host, session, user, time: text(&record.time).into(), found_in, line: &line };
        self.add(record.micros().unwrap_or(0), record.chain_seq.or(record.seq).unwrap_or(0), found)
    }

    /// Sets `has_match` if it finds any. The matches that come before damage are still kept.
    fn look_at_recording(
        &self,
        host: &str,
        session: &str,
        content: impl Read,
        has_match: &mut bool,
    ) -> Result<()> {
        let (mut reader, times) =
            (RecordingReader::new(BufReader::new(content))?, self.filter.times());
        let user = reader.header.user.clone();
        if self.filter.user.as_ref().is_some_and(|wanted| *wanted != user)
            || reader.began_micros >= times.end
        {
            return Ok(());
        }
        let mut number = 0;
        let mut look_at = |line: TranscriptLine| {
            number += 1;
            let is_wanted = line.kind != LineKind::Keys && times.contains(&line.time);
            // The text must also be in the masked line, or a search could be used to guess a secret.
            let shown = (is_wanted && self.wanted.is_match(line.text.as_bytes()))
                .then(|| masked(&line, &self.masker));
            let Some(shown) = shown.filter(|shown| self.wanted.is_match(shown.as_bytes())) else {
                return Ok(());
            };
            if line.kind == LineKind::Annotation
                && lock(&self.copied_files).has(host, session, &shown)
            {
                return Ok(());
            }
            *has_match = true;
            let time = Record::timestamp(line.time);
            self.add(
                line.time,
                number,
                Match { host, session, user: &user, time, found_in: "screen", line: &shown },
            )
        };
        let mut transcript = Transcript::new();
        let damage = loop {
            match reader.next_frame() {
                Ok(Some((time, frame))) => {
                    transcript.feed(time, &frame).into_iter().try_for_each(&mut look_at)?
                }
                ended => break ended.map(drop),
            }
        };
        transcript.finish().into_iter().try_for_each(look_at).and(damage)
    }

    fn on_this_host(&self, log: &Path, files: &Files) -> Result<()> {
        // A recording does not name its host, and logs of several hosts may have been put together.
        let mut hosts = HashMap::new();
        let mut own_host =
            to_utf8(nix::unistd::gethostname().unwrap_or_default().as_encoded_bytes());
        for (record, _) in self.filter.open(log)? {
            self.look_at_record(&record)?;
            if let (Some(host), Some(session)) = (record.host, record.session) {
                if record.recording.is_some() || record.event.as_deref() == Some("recording_digest")
                {
                    hosts.insert(session, host.clone());
                }
                own_host = host;
            }
        }
        if self.filter.is_for_records_only() {
            return Ok(());
        }
        let (state_dir, mut shown) = (log.with_file_name("."), Vec::new());
        for entry in
            fs::read_dir(state_dir.join(recording::DIRECTORY)).into_iter().flatten().flatten()
        {
            let path = entry.path();
            let Some(session) = path.file_stem().and_then(|name| name.to_str()) else { continue };
            let host = hosts.get(session).unwrap_or(&own_host);
            let is_too_old = entry
                .metadata()
                .is_ok_and(|found| found.mtime() < seconds(self.filter.times().start));
            if is_too_old
                || !self.filter.evidence.wants_host(Some(host))
                || self.filter.session.as_ref().is_some_and(|wanted| wanted != session)
            {
                continue;
            }
            let mut has_match = false;
            let file = File::open(&path).context("cannot open");
            if let Err(error) =
                file.and_then(|file| self.look_at_recording(host, session, file, &mut has_match))
            {
                tracing::warn!("{}", error.in_file(&path));
            }
            shown.extend(has_match.then(|| session.to_owned()));
        }
        operator_record::record_reading(files, "search", &shown);
        Ok(())
    }

    fn in_archive(
        &self,
        archive: &Arc<Archive>,
        evidence: &Evidence,
        options: &SearchOptions,
    ) -> Result<()> {
        let mut selection = self.filter.selection();
        if self.filter.typed {
            let log = evidence.log(&selection)?;
            return self
                .filter
                .open(&log.path)?
                .try_for_each(|(record, _)| self.look_at_record(&record));
        }
        // JSON stores letters and digits as they are, so most lines need not be parsed.
        let words = options.text.split(|c: char| !c.is_ascii_alphanumeric());
        if let Some(word) = words.max_by_key(|word| word.len()).filter(|word| word.len() > 2) {
            selection.needed = Some(literal(word, options.ignore_case)?);
        }
        for_each_archived(archive, &selection, |record, _| self.look_at_record(&record))?;
        let session = self.filter.session.as_deref();
        if self.filter.is_for_records_only()
            || session.is_some_and(|id| !recording::is_plain_id(id))
        {
            return Ok(());
        }
        archive.for_each_host(|host, threads| {
            let search = |recording: ArchivedRecording| {
                // A lifecycle rule removes a recording from its start.
                let has_expired = recording.parts.first().is_some_and(|(_, first)| first.is_gone);
                if !has_expired && recording.last_modified() >= seconds(selection.times.start) {
                    let content = recording.reader(archive.clone(), threads.min(2));
                    if let Err(error) =
                        self.look_at_recording(host, &recording.session, content, &mut false)
                    {
                        archive.report(
                            host,
                            &format!("{host}/recordings/{}", recording.session),
                            error,
                        );
                    }
                }
                Ok(())
            };
            recording_parts::list(
                archive,
                (host, session),
                &mut |object| {
                    archive.report(host, &object.key, "skipped, since its name is not understood")
                },
                &mut |recordings| parallel::try_for_each(recordings, threads, search),
            )
        })
    }
}
