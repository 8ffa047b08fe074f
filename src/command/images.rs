//! What the supervisor saw each running program start as.
//!
//! A record belongs to an image, not to a process id: a fork inherits it, an exec replaces it, and
//! it does not matter who the parent is by now. The kernel keeps the auxiliary vector in just that
//! way, with addresses in it that are chosen anew at each exec, so that is the key.

use super::{grant::Grant, inheritance::Inheritance, program::Program, reexec::Executable};
use crate::{
    base::sync::{Waitable, lock},
    host::{paths::FileId, procfs::Process},
};
use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock, Mutex},
};

const FIRST_SWEEP: usize = 1024;
const MAX_ARGV_BYTES: usize = 16 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ImageId(FileId, u64);

impl ImageId {
    pub fn of(process: Process) -> Option<Self> {
        Some(Self::new(process.executable_id().ok()?, &process.read("auxv").ok()?))
    }

    fn new(executable: FileId, auxv: &[u8]) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(executable, HASHER.hash_one(auxv))
    }
}

/// The random bytes that the kernel gives each image. Without address randomization only they
/// tell two runs of a program apart. Some programs overwrite them, so they are no key.
fn random_bytes(process: Process, auxv: &[u8]) -> Option<[u8; 16]> {
    let words = auxv.as_chunks::<{ size_of::<usize>() }>().0;
    let entry = words
        .chunks_exact(2)
        .find(|entry| usize::from_ne_bytes(entry[0]) == libc::AT_RANDOM as usize)?;
    let mut random_bytes = [0; 16];
    process
        .read_memory(usize::from_ne_bytes(entry[1]) as u64, &mut random_bytes)
        .ok()
        .map(|()| random_bytes)
}

pub struct Image {
    /// Of the exec's record.
    pub seq: u64,
    /// As it was judged: for a script, the script.
    pub command: Vec<u8>,
    /// `None` if it was too long to keep, or nothing will ask for it.
    pub argv: Option<Vec<Vec<u8>>>,
    pub executable: Executable,
    /// It changes once, if the program runs ahead of its verdict.
    inheritance: Waitable<Arc<Inheritance>>,
}

impl Image {
    pub fn new(program: &Program, seq: u64, inheritance: Inheritance, keep_argv: bool) -> Self {
        let (file, argv) = (program.executable(), program.argv());
        let is_short = || argv.iter().map(|word| word.len() + 24).sum::<usize>() <= MAX_ARGV_BYTES;
        Self {
            seq,
            command: program.exec.command.clone(),
            argv: (keep_argv && is_short()).then(|| argv.into()),
            executable: Executable {
                id: file.id(),
                path: file.is_on_host.then(|| file.path.clone()),
                is_setuid_root: file.is_setuid_root(),
                names: if program.command_file == Some(file.id()) {
                    (program.exec.command.clone(), program.exec.identity.clone())
                } else {
                    Default::default()
                },
            },
            inheritance: Waitable::new(inheritance.into()),
        }
    }

    /// What the program passes on, as far as that is known now.
    pub fn inheritance(&self) -> Arc<Inheritance> {
        self.inheritance.lock().clone()
    }

    /// The same, once the verdict on the program is in.
    pub fn settled_inheritance(&self) -> Arc<Inheritance> {
        self.inheritance.wait_until(|now| now.grant != Grant::Pending).clone()
    }

    fn starts_nothing(&self) -> bool {
        matches!(self.inheritance.lock().grant, Grant::StartsNothing(_))
    }
}

#[derive(Default)]
pub struct Images(Mutex<ImageTable>);

#[derive(Default)]
struct ImageTable {
    images: HashMap<ImageId, Vec<ImageEntry>>,
    /// Execs that nobody followed, by process. Each is taken up when its image first makes one.
    unseen: HashMap<Process, ImageEntry>,
    since_sweep: usize,
    /// The executables that have run under `starts: nothing`, with that grant.
    restricted: HashMap<FileId, Grant>,
}

#[derive(Clone)]
struct ImageEntry {
    image: Arc<Image>,
    random_bytes: Option<[u8; 16]>,
    /// The last sweep did not find it. One sweep can miss a process that forks and exits.
    missed: bool,
}

impl ImageTable {
    fn note_restriction(&mut self, image: &Image) {
        if image.starts_nothing() {
            self.restricted.insert(image.executable.id, image.inheritance().grant.clone());
        }
    }
}

impl Images {
    pub fn of(&self, process: Process) -> Option<Arc<Image>> {
        let auxv = process.read("auxv").ok()?;
        let id = ImageId::new(process.executable_id().ok()?, &auxv);
        let candidates = match lock(&self.0).images.get(&id).map(Vec::as_slice) {
            Some([only]) => return Some(only.image.clone()),
            candidates => candidates.map(<[_]>::to_vec),
        };
        match candidates {
            Some(candidates) => {
                // A program can overwrite its salt with a twin's, so a restriction holds for all.
                if let Some(candidate) =
                    candidates.iter().find(|candidate| candidate.image.starts_nothing())
                {
                    return Some(candidate.image.clone());
                }
                let random_bytes = Some(random_bytes(process, &auxv)?);
                candidates
                    .into_iter()
                    .find(|candidate| candidate.random_bytes == random_bytes)
                    .map(|candidate| candidate.image)
            }
            None => self.claim_expected(process, id),
        }
    }

    /// For a process whose image is not known. It may have hidden that to be rid of `starts:
    /// nothing`, so this is that restriction if its executable has ever run under one.
    pub fn restriction_for(&self, process: Process) -> Option<Grant> {
        let executable = process.executable_id().ok();
        let table = lock(&self.0);
        match executable {
            Some(executable) => table.restricted.get(&executable).cloned(),
            None => table.restricted.values().next().cloned(),
        }
    }

    /// Sets what a program passes on, now that the verdict on it is in.
    pub fn settle(&self, image: &Image, inheritance: Inheritance) {
        image.inheritance.change(|now| *now = inheritance.into());
        lock(&self.0).note_restriction(image);
    }

    /// The process that made the exec is the topmost that has the image.
    fn claim_expected(&self, process: Process, id: ImageId) -> Option<Arc<Image>> {
        let ancestors = process.self_and_ancestors().skip(1).map(|(ancestor, _)| ancestor);
        let topmost = ancestors.take_while(|ancestor| ImageId::of(*ancestor) == Some(id)).last();
        let topmost = topmost.unwrap_or(Process(process.status().ok()?.process));
        let mut table = lock(&self.0);
        let entry =
            table.unseen.get(&topmost).filter(|entry| entry.image.executable.id == id.0)?.clone();
        table.images.insert(id, vec![entry.clone()]);
        Some(entry.image)
    }

    /// For a process at its exec stop.
    pub fn remember(&self, process: Process, executable: FileId, image: Arc<Image>) {
        let Ok(auxv) = process.read("auxv") else { return };
        let entry = ImageEntry { image, random_bytes: random_bytes(process, &auxv), missed: false };
        let mut table = lock(&self.0);
        table.since_sweep += 1;
        table.note_restriction(&entry.image);
        table.images.entry(ImageId::new(executable, &auxv)).or_default().push(entry);
    }

    /// For a process whose exec is about to go ahead unwatched.
    pub fn expect(&self, process: Process, image: Arc<Image>) {
        let mut table = lock(&self.0);
        table.since_sweep += 1;
        table.note_restriction(&image);
        table.unseen.insert(process, ImageEntry { image, random_bytes: None, missed: false });
    }

    /// Now and then, forgets the images that no process has any more.
    pub fn sweep(&self) {
        {
            let mut table = lock(&self.0);
            if table.since_sweep < FIRST_SWEEP {
                return;
            }
            table.since_sweep = 0;
        }
        let processes: HashSet<Process> =
            Process::current().descendants().into_iter().map(|(process, _)| process).collect();
        let mut live: HashMap<ImageId, Vec<Option<[u8; 16]>>> = HashMap::new();
        for process in &processes {
            if let (Ok(executable), Ok(auxv)) = (process.executable_id(), process.read("auxv")) {
                live.entry(ImageId::new(executable, &auxv))
                    .or_default()
                    .push(random_bytes(*process, &auxv));
            }
        }
        let stays = |entry: &mut ImageEntry, is_live: bool| {
            !std::mem::replace(&mut entry.missed, !is_live) || is_live
        };
        let mut table = lock(&self.0);
        table.unseen.retain(|process, entry| stays(entry, processes.contains(process)));
        table.images.retain(|id, candidates| {
            let (all_random_bytes, is_alone) = (live.get(id), candidates.len() == 1);
            candidates.retain_mut(|candidate| {
                stays(
                    candidate,
                    all_random_bytes.is_some_and(|all_random_bytes| {
                        is_alone || all_random_bytes.contains(&candidate.random_bytes)
                    }),
                )
            });
            !candidates.is_empty()
        });
    }
}
