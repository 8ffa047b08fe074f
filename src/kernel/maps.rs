//! Keeps the BPF maps in step with the configuration and the host's files.

use super::{
    error_with_causes,
    mounts::{FileKey, Mounts},
    pinned,
};
use aya::{
    Pod,
    maps::{Array, HashMap, MapData, MapError},
};
use base::error::Result;
use config::{profile::Profile, wrapper::WrapperConfig};
use host::{
    accounts, kernel_layer,
    paths::{PathWalk, naming, to_bytes},
    programs,
};
use serde::Serialize;
use std::{collections::BTreeMap, os::unix::fs::MetadataExt, path::Path};

pub const FILES: &str = "files_v1";
pub const NAMES: &str = "names_v1";
pub const COUNTERS: &str = "figures_v1";

const DENIED: u32 = 1;
const TRUSTED: u32 = 2;
const WRAPPER: u32 = 4;

const LOST: u32 = 0;
const LOST_AND_REPORTED: u32 = 1;
const HAS_TRUSTED_DIRS: u32 = 2;

/// The bytes of `struct name` in layer.bpf.c.
type NameKey = [u8; 16 + 256];
const ANY_DIRECTORY: FileKey = [0; 16];

pub struct KernelMaps {
    users: HashMap<MapData, u32, u32>,
    files: HashMap<MapData, FileKey, u32>,
    names: HashMap<MapData, NameKey, u32>,
    counters: Array<MapData, u64>,
}

#[derive(Serialize)]
pub struct Summary {
    pub users: Vec<String>,
    pub denied_files: usize,
    pub denied_names: usize,
    pub trusted_dirs: bool,
    pub records_lost: u64,
}

#[derive(Default)]
struct WantedEntries {
    files: BTreeMap<FileKey, u32>,
    names: BTreeMap<NameKey, u32>,
}

impl WantedEntries {
    fn new(config: &WrapperConfig, wrapper: &Path, mounts: &Mounts) -> Self {
        let mut wanted = Self::default();
        // The wrapper is trusted wherever it is installed, since sshd must be able to start it.
        wanted.add_file(mounts.key_of(wrapper), TRUSTED | WRAPPER);
        for dir in &config.trusted_dirs {
            let dir = PathWalk::new(dir).resolved;
            for mount_point in mounts.under(&dir).chain([&*dir]) {
                wanted.add_file(mounts.key_of(mount_point), TRUSTED);
            }
        }
        for path in &config.profile.deny_binaries {
            wanted.deny(path, mounts);
        }
        for name in config.profile.deny_basenames.iter().map(ToString::to_string) {
            wanted.add_name(Some(ANY_DIRECTORY), name.as_bytes());
            // `nc` is a link to `nc.openbsd`, so denying the name must deny the link's target too.
            let paths = naming::system_paths(name.as_bytes());
            for path in paths.iter().filter(|path| path.exists()) {
                wanted.deny(path, mounts);
            }
        }
        wanted
    }

    fn deny(&mut self, path: &Path, mounts: &Mounts) {
        let walk = PathWalk::new(path);
        let command = naming::command_at(path, &walk);
        if command != to_bytes(&walk.resolved) {
            // Deny one tool of a multi-call program by name, so that the others still work.
            return self.add_name(Some(ANY_DIRECTORY), programs::tool_name(&command));
        }
        if let (Some(dir), Some(name)) = (walk.resolved.parent(), walk.resolved.file_name()) {
            self.add_name(mounts.key_of(dir), name.as_encoded_bytes());
        }
        if walk.metadata().is_some_and(|file| file.nlink() == 1) {
            self.add_file(mounts.key_of(&walk.resolved), DENIED);
        }
    }

    fn add_file(&mut self, file: Option<FileKey>, flags: u32) {
        if let Some(file) = file {
            *self.files.entry(file).or_default() |= flags;
        }
    }

    fn add_name(&mut self, directory: Option<FileKey>, name: &[u8]) {
        let mut key = [directory.unwrap_or_default().as_slice(), name].concat();
        // No file has a longer name.
        if directory.is_some() && key.len() < size_of::<NameKey>() {
            key.resize(size_of::<NameKey>(), 0);
            self.names.extend(NameKey::try_from(key).map(|key| (key, DENIED)));
        }
    }
}

fn entries<Key: Pod + Ord>(map: &HashMap<MapData, Key, u32>) -> BTreeMap<Key, u32> {
    map.iter().flatten().collect()
}

/// Updates a map. It inserts before it removes, so that no restriction lapses in between.
fn update_map<Key: Pod + Ord>(
    map: &mut HashMap<MapData, Key, u32>,
    from: &BTreeMap<Key, u32>,
    to: &BTreeMap<Key, u32>,
) -> Result<(), MapError> {
    for (key, value) in to.iter().filter(|(key, value)| from.get(key) != Some(value)) {
        map.insert(key, value, 0)?;
    }
    for key in from.keys().filter(|key| !to.contains_key(key)) {
        // Another `sessionctl` may have removed the key already.
        if let Err(error) = map.remove(key)
            && map.get(key, 0).is_ok()
        {
            return Err(error);
        }
    }
    Ok(())
}

impl KernelMaps {
    pub fn open() -> Result<Self> {
        Ok(Self {
            users: pinned(kernel_layer::USERS)?,
            files: pinned(FILES)?,
            names: pinned(NAMES)?,
            counters: pinned(COUNTERS)?,
        })
    }

    pub fn set_lists(&mut self, config: &WrapperConfig, wrapper: &Path) -> Result<()> {
        let wanted = WantedEntries::new(config, wrapper, &Mounts::read()?);
        let (files, names) = (entries(&self.files), entries(&self.names));
        let has_trusted_dirs = !config.trusted_dirs.is_empty();
        // With no trusted directory in the map, the check must be off, or it would deny everything.
        let mut set = || {
            if !has_trusted_dirs {
                self.counters.set(HAS_TRUSTED_DIRS, 0, 0)?;
            }
            update_map(&mut self.names, &names, &wanted.names)?;
            update_map(&mut self.files, &files, &wanted.files)?;
            self.counters.set(HAS_TRUSTED_DIRS, u64::from(has_trusted_dirs), 0)
        };
        set().map_err(|error| {
            error_with_causes("cannot store the lists, of up to 16,384 entries", error)
        })
    }

    /// Stores the users whose shell is the wrapper, and those who have had a supervised login.
    pub fn set_users(&mut self, config: &WrapperConfig, enabled: &[String]) -> Result<()> {
        // A login writes its file before the map, so reading the map first misses no user.
        let present = entries(&self.users);
        let mut uids = kernel_layer::registered()?;
        for name in enabled {
            uids.extend(accounts::by_name(name)?.map(|user| user.uid.as_raw()));
        }
        let flags_of = |uid: u32| {
            let name = accounts::name_of(uid);
            let needs_groups =
                !config.profile.groups.is_empty() && !config.profile.users.contains_key(&name);
            let groups =
                if needs_groups { accounts::known_groups_of(&name) } else { Some(Vec::new()) };
            let known = present.get(&uid).copied().filter(|_| groups.is_none());
            let profile = groups.and_then(|groups| config.profile.for_user(&name, &groups));
            known.unwrap_or(profile.unwrap_or(Profile::STRICTEST).deny_lists() as u32)
        };
        let wanted =
            uids.into_iter().filter(|uid| *uid != 0).map(|uid| (uid, flags_of(uid))).collect();
        update_map(&mut self.users, &present, &wanted)
            .map_err(|error| error_with_causes("cannot store the users, of up to 65,536", error))
    }

    fn counter(&self, which: u32) -> u64 {
        self.counters.get(&which, 0).unwrap_or(0)
    }

    /// Returns how many events overflowed the ring buffer and have not been reported yet.
    pub fn unreported_losses(&self) -> u64 {
        self.counter(LOST).saturating_sub(self.counter(LOST_AND_REPORTED))
    }

    pub fn note_reported(&mut self, losses: u64) -> Result<()> {
        let reported = self.counter(LOST_AND_REPORTED) + losses;
        self.counters
            .set(LOST_AND_REPORTED, reported, 0)
            .map_err(|error| error_with_causes(COUNTERS, error))
    }

    pub fn summary(&self) -> Summary {
        Summary {
            users: entries(&self.users).into_keys().map(accounts::name_of).collect(),
            denied_files: entries(&self.files).values().filter(|one| *one & DENIED != 0).count(),
            denied_names: entries(&self.names).len(),
            trusted_dirs: self.counter(HAS_TRUSTED_DIRS) != 0,
            records_lost: self.counter(LOST),
        }
    }
}
