//! What the supervisor saw each running program start as.
//!
//! A record belongs to an image, not to a process id: a fork inherits it, an exec replaces it, and
//! it does not matter who the parent is by now. The kernel keeps the auxiliary vector in just that
//! way, with addresses in it that are chosen anew at each exec, so that is the key.

use crate::{
    base::sync::lock,
    host::{paths::FileId, procfs::Process},
};
use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
};

const FIRST_SWEEP: usize = 1024;
const MAX_ARGV_BYTES: usize = 16 << 10;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ImageId(FileId, Vec<u8>);

impl ImageId {
    pub fn of(process: Process) -> Option<Self> {
        Some(Self(process.executable_id().ok()?, process.read("auxv").ok()?))
    }
}

#[derive(Debug, PartialEq)]
pub struct Image {
    /// As it was judged: for a script, the script.
    pub command: Vec<u8>,
    /// `None` if it was too long to keep, or two images cannot be told apart.
    pub argv: Option<Vec<Vec<u8>>>,
    /// What it starts is part of a command that was permitted.
    pub permitted: bool,
}

#[derive(Default)]
pub struct Images(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// Each with the count of insertions at its own.
    images: HashMap<ImageId, (u64, Arc<Image>)>,
    insertions: u64,
    last_sweep: u64,
}

impl Images {
    pub fn of(&self, process: Process) -> Option<Arc<Image>> {
        let id = ImageId::of(process)?;
        lock(&self.0).images.get(&id).map(|(_, image)| image.clone())
    }

    /// For a process at its exec stop.
    pub fn remember(&self, process: Process, command: &[u8], argv: &[Vec<u8>], permitted: bool) {
        let Some(id) = ImageId::of(process) else { return };
        let is_short = argv.iter().map(|word| word.len() + 24).sum::<usize>() <= MAX_ARGV_BYTES;
        let mut image =
            Image { command: command.into(), argv: is_short.then(|| argv.into()), permitted };
        let mut table = lock(&self.0);
        // Without address randomization two images can look the same. Keep what holds for both.
        if let Some((_, twin)) = table.images.get(&id).filter(|(_, twin)| **twin != image) {
            (image.argv, image.permitted) = (None, permitted && twin.permitted);
        }
        table.insertions += 1;
        let entry = (table.insertions, image.into());
        table.images.insert(id, entry);
    }

    /// Now and then, forgets the images that no process has any more.
    pub fn sweep(&self) {
        let began = {
            let mut table = lock(&self.0);
            if ((table.insertions - table.last_sweep) as usize)
                < FIRST_SWEEP.max(table.images.len() / 2)
            {
                return;
            }
            table.last_sweep = table.insertions;
            table.insertions
        };
        let processes = Process::current().descendants();
        let live: HashSet<ImageId> =
            processes.into_iter().filter_map(|(process, _)| ImageId::of(process)).collect();
        lock(&self.0).images.retain(|id, (inserted, _)| *inserted > began || live.contains(id));
    }
}
