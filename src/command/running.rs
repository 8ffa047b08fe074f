//! What the supervisor remembers about each running program.
//!
//! An entry belongs to a running program, not to a process id: a fork inherits it, an exec replaces
//! it, and reparenting changes nothing. The kernel keeps the auxiliary vector in the same way, and
//! chooses the addresses in it anew at each exec, so that vector is the key.

use super::{
    delegation::Delegation, inheritance::Inheritance, program::Program, reexec::Executable,
};
use base::sync::{Waitable, lock};
use host::{paths::FileId, procfs::Process};
use rpc::proto::{Confinement, Verdict};
use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock, Mutex},
};

const FIRST_SWEEP: usize = 1024;
const MAX_ARGV_BYTES: usize = 16 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct RunningProgramId(FileId, u64);

impl RunningProgramId {
    pub fn of(process: Process) -> Option<Self> {
        Some(Self::new(process.executable_id().ok()?, &process.read("auxv").ok()?))
    }

    fn new(executable: FileId, auxv: &[u8]) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(executable, HASHER.hash_one(auxv))
    }
}

/// Reads the `AT_RANDOM` bytes of a running program. Without address randomization, only they tell two runs
/// of a program apart. Some programs overwrite them, so they cannot be part of the key.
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

pub struct RunningProgram {
    /// The `seq` of the exec's record.
    pub seq: u64,
    /// The command that was authorized. For a script, that is the script and not its interpreter.
    pub command: Vec<u8>,
    /// This is `None` if the arguments were too long to keep, or if no agent rule can need them.
    pub argv: Option<Vec<Vec<u8>>>,
    pub executable: Executable,
    /// The confinements that the program has inherited from its ancestors.
    pub inherited_confinements: Vec<Confinement>,
    /// The verdict on it, if that has a confinement.
    pub confined_by: Option<Box<Verdict>>,
    /// This changes once, if the program was started before its verdict came.
    inheritance: Waitable<Arc<Inheritance>>,
}

impl RunningProgram {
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
            inherited_confinements: Vec::new(),
            confined_by: None,
            inheritance: Waitable::new(inheritance.into()),
        }
    }

    /// Adds the confinements of `parent`, which starts the program, and that of its own verdict.
    pub fn confined(self, parent: Option<&RunningProgram>, verdict: Option<Verdict>) -> Self {
        let inherited_confinements = parent.map(RunningProgram::confinements).unwrap_or_default();
        let confined_by = verdict.filter(|one| one.confinement.is_some()).map(Box::new);
        Self { inherited_confinements, confined_by, ..self }
    }

    /// The confinement that its own rule demands.
    pub fn confinement(&self) -> Option<&Confinement> {
        self.confined_by.as_ref()?.confinement.as_ref()
    }

    /// All confinements that apply to the program, each once.
    pub fn confinements(&self) -> Vec<Confinement> {
        let inherited = &self.inherited_confinements;
        let own = self.confinement().filter(|own| !inherited.contains(own));
        inherited.iter().chain(own).cloned().collect()
    }

    /// What the program passes on, as far as that is known now.
    pub fn inheritance(&self) -> Arc<Inheritance> {
        self.inheritance.lock().clone()
    }

    /// Waits for the verdict on the program, and returns what the program passes on.
    pub fn settled_inheritance(&self) -> Arc<Inheritance> {
        self.inheritance.wait_until(|now| now.delegation != Delegation::Pending).clone()
    }

    fn starts_nothing(&self) -> bool {
        matches!(self.inheritance.lock().delegation, Delegation::StartsNothing(_))
    }
}

#[derive(Default)]
pub struct RunningPrograms(Mutex<Table>);

#[derive(Default)]
struct Table {
    running_programs: HashMap<RunningProgramId, Vec<Entry>>,
    /// The execs that were not traced, by process. Each moves to `running_programs` at its program's first
    /// exec.
    unseen: HashMap<Process, Entry>,
    since_sweep: usize,
    /// The executables that have run under `starts: nothing`, with that delegation.
    restricted: HashMap<FileId, Delegation>,
}

#[derive(Clone)]
struct Entry {
    running_program: Arc<RunningProgram>,
    random_bytes: Option<[u8; 16]>,
    /// The last sweep did not find this running program. One sweep can miss a process that forks and exits.
    missed: bool,
}

impl Table {
    fn note_restriction(&mut self, running_program: &RunningProgram) {
        if running_program.starts_nothing() {
            self.restricted.insert(
                running_program.executable.id,
                running_program.inheritance().delegation.clone(),
            );
        }
    }
}

impl RunningPrograms {
    pub fn of(&self, process: Process) -> Option<Arc<RunningProgram>> {
        let auxv = process.read("auxv").ok()?;
        let id = RunningProgramId::new(process.executable_id().ok()?, &auxv);
        let candidates = match lock(&self.0).running_programs.get(&id).map(Vec::as_slice) {
            Some([only]) => return Some(only.running_program.clone()),
            candidates => candidates.map(<[_]>::to_vec),
        };
        match candidates {
            Some(candidates) => {
                // A program can copy another's random bytes, so a restriction on one applies to
                // all.
                if let Some(candidate) =
                    candidates.iter().find(|candidate| candidate.running_program.starts_nothing())
                {
                    return Some(candidate.running_program.clone());
                }
                let random_bytes = Some(random_bytes(process, &auxv)?);
                candidates
                    .into_iter()
                    .find(|candidate| candidate.random_bytes == random_bytes)
                    .map(|candidate| candidate.running_program)
            }
            None => self.claim_expected(process, id),
        }
    }

    /// The confinements of a process, or `None` if they are not known. A program can copy another's
    /// random bytes, so those do not count here.
    pub fn confinements_of(&self, process: Process) -> Option<Vec<Confinement>> {
        let id = RunningProgramId::of(process)?;
        let table = lock(&self.0);
        Some(
            table
                .running_programs
                .get(&id)?
                .iter()
                .flat_map(|one| one.running_program.confinements())
                .collect(),
        )
    }

    /// Returns `starts: nothing` if the executable of a process has ever run under that. It is for
    /// a process whose running program is unknown, and which may have hidden the running program to escape the
    /// restriction.
    pub fn restriction_for(&self, process: Process) -> Option<Delegation> {
        let executable = process.executable_id().ok();
        let table = lock(&self.0);
        match executable {
            Some(executable) => table.restricted.get(&executable).cloned(),
            None => table.restricted.values().next().cloned(),
        }
    }

    /// Sets what a program passes on, now that the verdict on it is in.
    pub fn settle(&self, running_program: &RunningProgram, inheritance: Inheritance) {
        running_program.inheritance.change(|now| *now = inheritance.into());
        lock(&self.0).note_restriction(running_program);
    }

    /// Finds the entry of an exec that was not traced. The process that made that exec is the
    /// oldest ancestor with the same running program.
    fn claim_expected(
        &self,
        process: Process,
        id: RunningProgramId,
    ) -> Option<Arc<RunningProgram>> {
        let ancestors = process.self_and_ancestors().skip(1).map(|(ancestor, _)| ancestor);
        let topmost =
            ancestors.take_while(|ancestor| RunningProgramId::of(*ancestor) == Some(id)).last();
        let topmost = topmost.unwrap_or(Process(process.status().ok()?.process));
        let mut table = lock(&self.0);
        let entry = table
            .unseen
            .get(&topmost)
            .filter(|entry| entry.running_program.executable.id == id.0)?
            .clone();
        table.running_programs.insert(id, vec![entry.clone()]);
        Some(entry.running_program)
    }

    /// Remembers the running program of a process that is stopped at the end of its exec.
    pub fn remember(
        &self,
        process: Process,
        executable: FileId,
        running_program: Arc<RunningProgram>,
    ) {
        let Ok(auxv) = process.read("auxv") else { return };
        let entry =
            Entry { running_program, random_bytes: random_bytes(process, &auxv), missed: false };
        let mut table = lock(&self.0);
        table.since_sweep += 1;
        table.note_restriction(&entry.running_program);
        table
            .running_programs
            .entry(RunningProgramId::new(executable, &auxv))
            .or_default()
            .push(entry);
    }

    /// Remembers the running program of a process whose exec is about to go ahead without being traced.
    pub fn expect(&self, process: Process, running_program: Arc<RunningProgram>) {
        let mut table = lock(&self.0);
        table.since_sweep += 1;
        table.note_restriction(&running_program);
        table.unseen.insert(process, Entry { running_program, random_bytes: None, missed: false });
    }

    /// Forgets the running programs that no process has any more, once enough new ones have been added.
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
        let mut live: HashMap<RunningProgramId, Vec<Option<[u8; 16]>>> = HashMap::new();
        for process in &processes {
            if let (Ok(executable), Ok(auxv)) = (process.executable_id(), process.read("auxv")) {
                live.entry(RunningProgramId::new(executable, &auxv))
                    .or_default()
                    .push(random_bytes(*process, &auxv));
            }
        }
        let stays = |entry: &mut Entry, is_live: bool| {
            !std::mem::replace(&mut entry.missed, !is_live) || is_live
        };
        let mut table = lock(&self.0);
        table.unseen.retain(|process, entry| stays(entry, processes.contains(process)));
        table.running_programs.retain(|id, candidates| {
            let (all_random_bytes, is_alone) = (live.get(id), candidates.len() == 1);
            candidates.retain_mut(|candidate| {
                // A confined program must not get itself forgotten by overwriting its bytes.
                let is_confined = !candidate.running_program.confinements().is_empty();
                stays(
                    candidate,
                    all_random_bytes.is_some_and(|all_random_bytes| {
                        is_alone
                            || is_confined
                            || all_random_bytes.contains(&candidate.random_bytes)
                    }),
                )
            });
            !candidates.is_empty()
        });
    }
}
