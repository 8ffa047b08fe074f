//! A snapshot of the files from which one set of rules is read.

use super::glob::Glob;
use base::{
    error::{Context, Result},
    file,
};
use host::{
    file_stamp::{FileStamp, stamp},
    paths,
};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

type ReadFile = Arc<dyn Fn(&Path) -> Result<String> + Send + Sync>;

/// The daemon saves this as its last good rules, so the format must stay compatible.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RuleTexts {
    pub files: BTreeMap<PathBuf, String>,
    /// The files that each `include` with a wildcard matched.
    pub listings: BTreeMap<PathBuf, Vec<PathBuf>>,
}

pub struct RuleSources {
    /// `None` when the rules are parsed again from saved texts.
    read: Option<ReadFile>,
    pub texts: RuleTexts,
    /// A stamp of each file and directory, taken before reading it, even if the read then failed.
    pub(super) stamps: Vec<(PathBuf, FileStamp)>,
}

impl RuleSources {
    fn with_reader(read: ReadFile) -> Self {
        Self { read: Some(read), texts: RuleTexts::default(), stamps: Vec::new() }
    }

    fn plain_reader() -> ReadFile {
        Arc::new(|path| file::load(path, |text| Ok(text.into())))
    }

    pub fn on_disk() -> Self {
        Self::with_reader(Self::plain_reader())
    }

    /// Reads the files on disk, but `copy` in place of `original`.
    pub fn with_copy(copy: &Path, original: &Path) -> Self {
        let (copy, original, read) = (copy.to_owned(), original.to_owned(), Self::plain_reader());
        Self::with_reader(Arc::new(move |path| read(if path == original { &copy } else { path })))
    }

    pub fn from_texts(texts: RuleTexts) -> Self {
        Self { read: None, texts, stamps: Vec::new() }
    }

    pub fn are_on_disk(&self) -> bool {
        self.read.is_some()
    }

    pub fn text(&mut self, path: &Path) -> Result<String> {
        if let Some(read) = &self.read {
            self.stamps.push((path.into(), stamp(path)));
            self.texts.files.insert(path.into(), read(path)?);
        }
        self.texts
            .files
            .get(path)
            .cloned()
            .ok_or_else(|| error!("there is no such file").in_file(path))
    }

    /// The files that match a path with a wildcard in its last component, sorted by name.
    pub fn listing(&mut self, pattern: &Path) -> Result<Vec<PathBuf>> {
        if let (Some(_), Some(dir), Some(name)) =
            (&self.read, pattern.parent(), pattern.file_name())
        {
            let glob = Glob::parse(&name.to_string_lossy())?;
            let listed = if dir == Path::new("") { Path::new(".") } else { dir };
            self.stamps.push((listed.into(), stamp(listed)));
            let entries = match fs::read_dir(listed) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
                entries => entries
                    .and_then(Iterator::collect)
                    .context(format_args!("cannot list {}", dir.display()))?,
            };
            // Backup and temporary files of editors and package managers are skipped.
            let counts = |name: &[u8]| {
                let leftovers = [
                    &b"~"[..],
                    b".swp",
                    b".bak",
                    b".orig",
                    b".dpkg-new",
                    b".dpkg-old",
                    b".dpkg-dist",
                    b".dpkg-tmp",
                ];
                glob.matches(name)
                    && !name.starts_with(b".")
                    && !leftovers.iter().any(|end| name.ends_with(end))
            };
            let names = entries
                .iter()
                .map(fs::DirEntry::file_name)
                .filter(|name| counts(paths::to_bytes(Path::new(name))));
            let mut files: Vec<PathBuf> = names.map(|name| dir.join(name)).collect();
            files.sort();
            self.texts.listings.insert(pattern.into(), files);
        }
        Ok(self.texts.listings.get(pattern).cloned().unwrap_or_default())
    }
}
