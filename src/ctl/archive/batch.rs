//! The objects of one round of shipping. They are saved before the first is sent, so that after a
//! crash exactly the same objects are sent again, and the storage keeps each once.
//!
//! The file is one line of JSON, followed by the objects. A stored format, version 1.

use super::store::Store;
use crate::parallel;
use base::error::{Context, Result};
use evidence::archive_progress::{self, Progress, progress_file, shipped_lengths};
use host::root_files::RootPath;
use record::to_json_line;
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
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

fn batch_file(state_dir: &Path) -> PathBuf {
    archive_progress::directory(state_dir).join("batch")
}

/// Replaces a file, so that it has its old or its new content even after a power failure.
fn replace(path: &Path, parts: &[&[u8]]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    parts.iter().try_for_each(|part| file.write_all(part))?;
    file.sync_data()?;
    fs::rename(draft, path)?;
    File::open(path.with_file_name("."))?.sync_all()
}

pub fn save_progress(state_dir: &Path, progress: &Progress) -> Result<()> {
    let path = progress_file(state_dir);
    replace(&path, &[&to_json_line(progress)])
        .context(format_args!("cannot write {}", path.display()))
}

impl Batch {
    pub fn new(progress: Progress) -> Self {
        Self { progress, objects: Vec::new() }
    }

    pub fn add(&mut self, key: String, content: Vec<u8>, recording: Option<(String, u64)>) {
        self.objects.push(BatchObject { key, length: content.len(), recording, content });
    }

    pub fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    pub fn save(&self, state_dir: &Path) -> Result<()> {
        let (path, head) = (batch_file(state_dir), to_json_line(self));
        let contents = self.objects.iter().map(|object| &object.content[..]);
        let parts = Vec::from_iter([&head[..]].into_iter().chain(contents));
        replace(&path, &parts).context(format_args!("cannot write {}", path.display()))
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
        let _ = fs::remove_file(batch_file(state_dir));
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
        save_progress(state_dir, &self.progress)?;
        Self::discard(state_dir);
        Ok(())
    }
}
