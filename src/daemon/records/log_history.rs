//! Compresses the log's older files, and takes records out of them so that the chain still verifies.

use base::text::hex;
use evidence::{
    archive_progress::LogPosition,
    chain::Link,
    log_files::{LogFile, event_in, is_whole, time_in, user_in},
    older_files::{self, OlderFile, STAND_IN, Summary},
};
use flate2::{Compression, GzBuilder};
use host::root_files::RootPath;
use record::{Record, to_json_line};
use ring::digest::{Context, SHA256};
use std::{
    collections::BTreeMap,
    fs,
    io::{self, BufWriter, Write},
};

/// A gzip header has room for 64 KiB. The smallest users are left out of a longer summary.
const MAX_SUMMARY_BYTES: usize = 60 << 10;

/// The user for whose room a line may be removed. What operators did, and what was removed, stays.
pub fn owner(line: &[u8]) -> Option<String> {
    let stays = match event_in(line)? {
        b"operator" => serde_json::from_slice::<Record>(line)
            .is_ok_and(|record| record.reporter.and_then(|one| one.uid).is_none_or(|uid| uid == 0)),
        event => [STAND_IN, "recording_removed"].iter().any(|kept| kept.as_bytes() == event),
    };
    let user = user_in(line).filter(|user| !stays && !user.is_empty() && Link::is_chained(line))?;
    serde_json::from_slice(&[b"\"", user, b"\""].concat()).ok()
}

pub fn add_to_summary(summary: &mut Summary, line: &[u8]) {
    summary.bytes += line.len() as u64;
    if let Some(user) = owner(line) {
        *summary.users.entry(user).or_default() += line.len() as u64;
    }
    let Some(time) = time_in(line).and_then(|time| str::from_utf8(time).ok()) else { return };
    if summary.earliest.is_empty() || time < &*summary.earliest {
        summary.earliest = time.into();
    }
    if time > &*summary.latest {
        summary.latest = time.into();
    }
    if Link::is_chained(line) || is_whole(line) {
        summary.last = LogPosition::of(0, line);
    }
}

/// What the log has to say before some of its records are removed.
#[derive(Default)]
pub struct Removal {
    pub records: u64,
    /// The digest of the lines that stand in for them.
    pub digest: Option<String>,
    /// The last that they said of each recording, by its session.
    pub recordings: BTreeMap<String, Record>,
    /// Whether an earlier release has removed records before these, without such care.
    pub follows_unknown_records: bool,
}

impl Removal {
    pub fn add(&mut self, line: &[u8]) {
        let event = event_in(line).unwrap_or_default();
        self.records += u64::from(event != STAND_IN.as_bytes());
        self.follows_unknown_records |= !Link::is_chained(line) && is_whole(line);
        if !matches!(event, b"session_start" | b"recording_digest" | b"log_removed") {
            return;
        }
        let Ok(record) = serde_json::from_slice::<Record>(line) else { return };
        self.follows_unknown_records |= record.last_seq.is_some() && record.count.is_none();
        if record.recording.is_some() || event == b"recording_digest" {
            self.recordings.insert(record.session.clone().unwrap_or_default(), record);
        }
    }
}

/// Which lines to leave out of a file.
pub struct Thinning<'a> {
    pub is_unwanted: &'a dyn Fn(&[u8]) -> bool,
    /// Whose they are, or nothing.
    pub user: &'a str,
}

/// Passes on each line that stays, and a stand-in for each run of the others. `thinning` comes with
/// the link that the file has to follow, unless it is the oldest.
fn thin(
    file: &OlderFile,
    thinning: Option<(&Thinning, Option<&Link>)>,
    logged: &str,
    mut keep: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<Removal> {
    let (thinning, mut before) =
        (thinning.map(|(one, _)| one), thinning.and_then(|(_, link)| link.cloned()));
    let (mut removal, mut digest) = (Removal::default(), Context::new(&SHA256));
    let mut stand_in = |(count, last): (u64, Vec<u8>)| {
        let found: Record = serde_json::from_slice(&last).unwrap_or_default();
        let record = Record {
            time: found.time,
            host: found.host,
            logged: Some(logged.into()),
            count: Some(count),
            ..Record::now(STAND_IN, "", thinning.map_or("", |thinning| thinning.user))
        };
        let line = Link::of(&last).stand_in(&to_json_line(&record));
        digest.update(&line);
        line
    };
    let (mut reader, mut run) = (file.read_from(0)?, None::<(u64, Vec<u8>)>);
    loop {
        let mut line = Vec::new();
        reader.read_until(b'\n', &mut line)?;
        // A line that breaks the chain stays, or removing it would hide that from `verify`.
        let goes = thinning.is_some_and(|thinning| {
            let is_intact = || before.as_ref().is_none_or(|before| before.is_followed_by(&line));
            let goes = (thinning.is_unwanted)(&line) && is_intact();
            before = Some(Link::of(&line));
            goes
        });
        if goes {
            removal.add(&line);
            run = Some((run.map_or(1, |(count, _)| count + 1), line));
            continue;
        }
        run.take().map(&mut stand_in).iter().try_for_each(|line| keep(line))?;
        if line.is_empty() {
            removal.digest = Some(format!("sha256:{}", hex(digest.finish().as_ref())));
            return Ok(removal);
        }
        keep(&line)?;
    }
}

/// A compressed file that is ready to take another's place.
pub struct Draft<'a> {
    of: &'a OlderFile,
    path: RootPath,
    pub removal: Removal,
    pub bytes: u64,
}

impl<'a> Draft<'a> {
    pub fn write(
        of: &'a OlderFile,
        thinning: Option<(&Thinning, Option<&Link>)>,
    ) -> io::Result<Self> {
        let logged = Record::timestamp(rpc::now_micros());
        let mut summary = Summary { v: older_files::VERSION, ..Summary::default() };
        let removal = thin(of, thinning, &logged, |line| {
            add_to_summary(&mut summary, line);
            Ok(())
        })?;
        while to_json_line(&summary).len() > MAX_SUMMARY_BYTES {
            let mut sizes = Vec::from_iter(summary.users.values().copied());
            sizes.sort();
            summary.users.retain(|_, bytes| *bytes > sizes[sizes.len() / 4]);
        }
        let path = RootPath::from_operator(of.compressed.with_file_name("draft"));
        let mut draft = Self { of, path, removal, bytes: 0 };
        let file = draft.path.open_private()?;
        file.set_len(0)?;
        let header = GzBuilder::new().comment(to_json_line(&summary).trim_ascii_end());
        let mut encoder = BufWriter::new(header.write(&file, Compression::default()));
        thin(of, thinning, &logged, |line| encoder.write_all(line))?;
        encoder.into_inner()?.finish()?;
        // Its age is that of its last record.
        file.set_modified(of.path().metadata()?.modified()?)?;
        file.sync_all()?;
        draft.bytes = file.metadata()?.len();
        Ok(draft)
    }

    pub fn take_place(self) -> io::Result<()> {
        self.path.rename_durably(&RootPath::from_operator(&self.of.compressed))?;
        let _ = fs::remove_file(&self.of.uncompressed);
        Ok(())
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        let _ = self.path.remove();
    }
}

/// What would go with the whole file. Of a damaged one, that is what can be read.
pub fn removal_of(file: &OlderFile) -> Removal {
    let (mut removal, lines) = (Removal::default(), LogFile::Older(file.clone()).lines_from(0));
    lines.into_iter().flatten().map_while(Result::ok).for_each(|(_, line)| removal.add(&line));
    removal
}
