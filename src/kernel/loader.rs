//! Loads and pins the BPF program, replacing any earlier one, and unloads it.

use super::{KernelMaps, error_with_causes, forwarder, maps};
use aya::{
    Btf, Ebpf, EbpfLoader,
    programs::{Program, ProgramError, links::FdLink},
};
use base::error::{Context, Result};
use config::{profile::Profile, wrapper::WrapperConfig};
use host::{
    kernel_layer::{self, LAST_HOOK, PINS},
    process_tree,
    procfs::Process,
    registry::Registry,
};
use nix::{
    sys::statfs::{BPF_FS_MAGIC, statfs},
    unistd::Pid,
};
use std::{fs, path::Path};

static PROGRAM: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/layer.o"));
pub const LACKS_PROGRAM: &str =
    "this build lacks the kernel layer, since it was made without clang";

const FILE_SYSTEM: &str = "/sys/fs/bpf";
/// `task_alloc` is attached first, so that children inherit marks as soon as any mark is set.
const HOOKS: [&str; 5] =
    ["task_alloc", "sched_process_exec", "mmap_file", "file_mprotect", LAST_HOOK];
/// An upgrade reuses these pinned maps, which preserves the marks and the queued events.
const MAPS: [&str; 6] = [
    kernel_layer::MARKS,
    kernel_layer::USERS,
    maps::FILES,
    maps::NAMES,
    maps::COUNTERS,
    forwarder::EVENTS,
];

pub fn has_program() -> bool {
    !PROGRAM.is_empty()
}

/// Takes a lock that keeps two `sessionctl` processes from changing the pins at the same time.
fn lock() -> Result<fs::File> {
    let lock = fs::File::open(FILE_SYSTEM).context(FILE_SYSTEM)?;
    lock.lock().context(FILE_SYSTEM)?;
    Ok(lock)
}

/// If this fails, a layer that was loaded before stays in force.
pub fn load(config: &WrapperConfig, wrapper: &Path, enabled_users: &[String]) -> Result<()> {
    if !has_program() {
        bail!("{LACKS_PROGRAM}");
    }
    if let Some((cause, remedy)) = kernel_layer::why_unavailable() {
        bail!("{cause}; {remedy}");
    }
    if !statfs(FILE_SYSTEM).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC) {
        bail!("{FILE_SYSTEM} is not mounted; mount -t bpf -o mode=700 none {FILE_SYSTEM}");
    }
    let _lock = lock()?;
    let was_loaded = kernel_layer::is_loaded();
    let loaded = replace(config, wrapper, enabled_users);
    if loaded.is_err() && !was_loaded {
        let _ = remove_pins();
    }
    loaded
}

fn replace(config: &WrapperConfig, wrapper: &Path, enabled_users: &[String]) -> Result<()> {
    host::root_files::RootPath::fixed(PINS).make_directory(0o700)?;
    let types =
        Btf::from_sys_fs().map_err(|error| error_with_causes("the kernel's types", error))?;
    let mut loader = EbpfLoader::new();
    // aya has no type for task storage maps, but it only has to create them.
    loader.btf(Some(&types)).allow_unsupported_maps();
    for name in MAPS {
        loader.map_pin_path(name, kernel_layer::pin(name));
    }
    let mut object = loader
        .load(PROGRAM)
        .map_err(|error| error_with_causes("cannot load the kernel layer", error))?;

    let mut maps = KernelMaps::open()?;
    maps.set_lists(config, wrapper)?;
    maps.set_users(config, enabled_users)?;

    // Each new hook is attached before the old one is detached, so no exec goes unchecked.
    let links: Result<Vec<_>> =
        HOOKS.iter().map(|hook| attach(&mut object, hook, &types)).collect();
    for (hook, link) in HOOKS.iter().zip(links?) {
        let draft = kernel_layer::pin("draft");
        let _ = fs::remove_file(&draft);
        link.pin(&draft).map_err(|error| error_with_causes(draft.display(), error))?;
        fs::rename(&draft, kernel_layer::pin(hook)).context(draft.display())?;
    }
    for entry in fs::read_dir(PINS).context(PINS)?.flatten() {
        if !HOOKS.iter().chain(&MAPS).any(|name| entry.file_name() == *name) {
            fs::remove_file(entry.path()).context(entry.path().display())?;
        }
    }
    mark_open_logins();
    Ok(())
}

fn attach(object: &mut Ebpf, hook: &str, types: &Btf) -> Result<FdLink> {
    let mut attach = || -> Result<FdLink, ProgramError> {
        match object.program_mut(hook) {
            Some(Program::Lsm(program)) => {
                program.load(hook, types)?;
                let link = program.attach()?;
                Ok(program.take_link(link)?.into())
            }
            Some(Program::BtfTracePoint(program)) => {
                program.load(hook, types)?;
                let link = program.attach()?;
                Ok(program.take_link(link)?.into())
            }
            _ => Err(ProgramError::UnexpectedProgramType),
        }
    };
    attach().map_err(|error| match error {
        ProgramError::LoadError { io_error, verifier_log } => {
            // The verifier's reason is at the end of its log, before a line of statistics.
            let log = verifier_log.to_string();
            let last: Vec<_> = log.trim_end().lines().rev().take(3).collect();
            let last: Vec<_> = last.into_iter().rev().collect();
            error!("the kernel refuses the program for {hook}: {io_error} {}", last.join("; "))
        }
        other => error_with_causes(format_args!("cannot attach to {hook}"), other),
    })
}

/// Marks the logins that began before the layer was loaded. Unmarked, they would count as outside
/// any login, and would escape the layer under `sudo`.
fn mark_open_logins() {
    for entry in Registry::system().all() {
        let Some(supervisor) = entry.supervisor() else { continue };
        let lists = entry.profile.parse().unwrap_or(Profile::STRICTEST).deny_lists();
        let below = process_tree::pinned_descendants(Process(Pid::from_raw(entry.pid)));
        for process in [supervisor].into_iter().chain(below) {
            if let Err(error) = kernel_layer::mark(&process, entry.uid, lists, &entry.id)
                && process.is_alive()
            {
                tracing::warn!("login {}: {error}", entry.id);
            }
        }
    }
}

/// Unloads the layer, and returns whether it was loaded.
pub fn unload() -> Result<bool> {
    if !Path::new(PINS).exists() {
        return Ok(false);
    }
    let _lock = lock()?;
    remove_pins().context(PINS)?;
    Ok(true)
}

fn remove_pins() -> std::io::Result<()> {
    let _ = fs::remove_file(kernel_layer::pin(LAST_HOOK));
    fs::remove_dir_all(PINS)
}
