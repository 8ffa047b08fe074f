//! A snapshot of the files from which one set of rules is read.

use super::{glob::Glob, rule_tests::GroupsOfPeople};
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

/// The daemon saves this as its last good rules, so the format must stay compatible.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RuleTexts {
    pub files: BTreeMap<PathBuf, String>,
    /// The files that each `include` with a wildcard matched.
    pub listings: BTreeMap<PathBuf, Vec<PathBuf>>,
}

#[derive(Default)]
pub struct RuleSources {
    /// Otherwise only `texts` is looked at.
    pub are_on_disk: bool,
    /// A file that is read in place of another.
    copy_and_original: Option<(PathBuf, PathBuf)>,
    pub texts: RuleTexts,
    /// For the rules' tests.
    pub people: Arc<GroupsOfPeople>,
    /// A stamp of each file and directory, taken before reading it, even if the read then failed.
    pub(super) stamps: Vec<(PathBuf, FileStamp)>,
}

impl RuleSources {
    pub fn on_disk() -> Self {
        Self { are_on_disk: true, ..Self::default() }
    }

    pub fn with_copy(copy: &Path, original: &Path) -> Self {
        Self { copy_and_original: Some((copy.into(), original.into())), ..Self::on_disk() }
    }

    pub fn from_texts(texts: RuleTexts) -> Self {
        Self { texts, ..Self::default() }
    }

    pub fn text(&mut self, path: &Path) -> Result<String> {
        if self.are_on_disk {
            let copy = self.copy_and_original.as_ref().filter(|(_, original)| original == path);
            let source = copy.map_or(path, |(copy, _)| copy);
            self.stamps.push((path.into(), stamp(path)));
            self.texts.files.insert(path.into(), file::load(source, |text| Ok(text.into()))?);
        }
        let text = self.texts.files.get(path).cloned();
        text.ok_or_else(|| error!("there is no such file").in_file(path))
    }

    /// The files that match a path with a wildcard in its last component, sorted by name.
    pub fn listing(&mut self, pattern: &Path) -> Result<Vec<PathBuf>> {
        if let (true, Some(dir), Some(name)) =
            (self.are_on_disk, pattern.parent(), pattern.file_name())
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
                let leftovers = "~ .swp .bak .orig .dpkg-new .dpkg-old .dpkg-dist .dpkg-tmp";
                glob.matches(name)
                    && !name.starts_with(b".")
                    && !leftovers.split(' ').any(|end| name.ends_with(end.as_bytes()))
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
