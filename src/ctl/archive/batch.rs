//! The objects of one round of shipping. They are saved before the first is sent, so that after a
//! crash exactly the same objects are sent again, and the storage keeps each once.
//!
//! The file is one line of JSON, followed by the objects and then by bytes that mean nothing. Between
//! rounds it is kept as a spare, so that it can be written on a full disk. A stored format, version 1.

use super::{format, store::Store};
use crate::parallel;
use base::error::{Context, Result};
use evidence::{
    archive_progress::{self, Progress, SPARE_BATCH_BYTES, batch_file, shipped_lengths},
    spare,
};
use host::{disk::Disk, root_files::RootPath};
use record::to_json_line;
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    path::Path,
};

const UPLOADS_AT_ONCE: usize = 8;

#[derive(Serialize, Deserialize)]
pub struct Batch {
    /// The progress that will have been made once all objects are stored. It has the version.
    pub progress: Progress,
    objects: Vec<BatchObject>,
}

#[derive(Serialize, Deserialize)]
struct BatchObject {
    key: String,
    length: usize,
    /// For a part of a recording: its login, and where the part ends.
    recording: Option<(String, u64)>,
    #[serde(skip)]
    content: Vec<u8>,
}

impl Batch {
    pub fn new(progress: Progress) -> Self {
        Self { progress, objects: Vec::new() }
    }

    /// How many bytes of the log, and how many of recordings, a batch has room for.
    pub fn room(state_dir: &Path) -> u64 {
        let spare = spare::of(&batch_file(state_dir)).metadata().map_or(0, |found| found.len());
        (Disk::of(state_dir).free.max(spare) / 3).max(1)
    }

    pub fn add(&mut self, key: &str, content: &[u8], recording: Option<(String, u64)>) {
        let (key, content) = (format::key_with_digest(key, content), format::compress(content));
        if recording.is_none() {
            self.progress.last_key.clone_from(&key);
        }
        self.objects.push(BatchObject { key, length: content.len(), recording, content });
    }

    pub fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    pub fn save(&self, state_dir: &Path) -> Result<()> {
        let path = RootPath::from_operator(batch_file(state_dir));
        let write = || {
            let mut file = spare::of(&path).open_private()?;
            file.write_all(&to_json_line(self))?;
            self.objects.iter().try_for_each(|object| file.write_all(&object.content))?;
            file.sync_data()?;
            spare::of(&path).rename_durably(&path)
        };
        write().context(format_args!("cannot write {}", path.display()))
    }

    /// Reads the batch that an earlier round did not finish.
    pub fn load(state_dir: &Path) -> Result<Option<Self>> {
        let path = batch_file(state_dir);
        let parse = |content: Vec<u8>| {
            let (head, mut rest) =
                content.split_at(content.iter().position(|byte| *byte == b'\n')? + 1);
            let mut batch: Self = serde_json::from_slice(head).ok()?;
            for object in &mut batch.objects {
                object.content = rest.split_off(..object.length)?.into();
            }
            (batch.progress.version == archive_progress::VERSION).then_some(batch)
        };
        match fs::read(&path).map(parse) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => bail!("cannot read {}: {error}", path.display()),
            Ok(None) => bail!(
                "{} is damaged, or from a later release; remove it to ship its data again",
                path.display()
            ),
            Ok(batch) => Ok(batch),
        }
    }

    pub fn discard(state_dir: &Path) {
        let (path, spare) = (batch_file(state_dir), spare::of(&batch_file(state_dir)));
        // The next batch is written over this one, which must not be back after a power failure.
        let _ = RootPath::from_operator(path).rename_durably(&spare);
        if spare.metadata().is_ok_and(|found| found.len() > SPARE_BATCH_BYTES) {
            let _ = spare.open_private().and_then(|file| file.set_len(SPARE_BATCH_BYTES));
        }
    }

    /// Stores the objects, and then notes that they are shipped.
    pub fn ship(&self, store: &Store, state_dir: &Path) -> Result<()> {
        // A log object can say that the recordings before it are in the archive, so it goes last.
        let (parts, logs): (Vec<_>, Vec<_>) =
            self.objects.iter().partition(|one| one.recording.is_some());
        for objects in [parts, logs] {
            parallel::try_for_each(objects, UPLOADS_AT_ONCE, |one| {
                store.put_new(&one.key, &one.content)
            })?;
        }
        let dir = RootPath::from_operator(shipped_lengths(state_dir));
        let note_lengths = || {
            for (session, end) in self.objects.iter().flat_map(|object| &object.recording) {
                let file = dir.entry(session).open_private()?;
                file.set_len(*end)?;
                file.sync_all()?;
            }
            File::open(&*dir)?.sync_all()
        };
        note_lengths().context(format_args!("cannot write in {}", dir.display()))?;
        self.progress.save(state_dir)?;
        Self::discard(state_dir);
        Ok(())
    }
}
