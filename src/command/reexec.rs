//! Recognizes a program that re-executes itself, so that it keeps its name. It may do so after an
//! upgrade has replaced its file, through `/proc/self/exe` with any `argv[0]`, or from the sealed
//! copy that a container runtime makes of itself.
#![allow(clippy::disallowed_methods, reason = "it reopens a program that the caller may execute")]

use super::{caller::Caller, coreutils, lookup::ProgramFile, target::Target};
use host::{
    paths::{self, FileId, naming},
    procfs::proc_fd_path,
    programs,
};
use nix::{
    fcntl::{FcntlArg, SealFlag, fcntl},
    sys::statvfs::{FsFlags, fstatvfs},
};
use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::PathBuf,
};

/// The file that a process runs, as it was at the exec.
#[derive(Debug)]
pub struct Executable {
    pub id: FileId,
    /// `None` if the file had no path on the host.
    pub path: Option<PathBuf>,
    pub is_setuid_root: bool,
    /// The command and identity that it was judged as. Both are empty for a script's interpreter.
    pub names: (Vec<u8>, Vec<u8>),
}

pub struct Reexec {
    /// As in [`Executable`]. `None` if `argv[0]` selects another tool of the same file.
    pub names: Option<(Vec<u8>, Vec<u8>)>,
    /// The name that the file would otherwise get, if it has no path on the host.
    pub former_name: Vec<u8>,
}

/// If `file` is the caller's own program, gives it the path that it had at the caller's exec.
pub fn recognize(
    caller: &Caller,
    file: &mut ProgramFile,
    running: &Executable,
    target: &Target,
    argv0: &[u8],
) -> Option<Reexec> {
    // A setuid program such as sudo is always judged by its arguments, whoever starts it.
    let path = running.path.as_ref().filter(|_| !file.is_setuid() && !file.id().lacks_inode())?;
    // The names in the exec select a tool of coreutils, whichever tool makes that exec.
    if coreutils::is_single_binary(file) {
        return None;
    }
    let former_name = if file.is_on_host { Vec::new() } else { file.name() };
    if file.id() == running.id {
        let by_proc = target.path.starts_with(b"/proc/") && target.path.ends_with(b"/exe");
        if file.is_on_host && !by_proc {
            return None;
        }
        file.is_on_host = true;
    } else if !file.is_on_host && is_sealed_copy(caller, file).unwrap_or(false) {
        file.is_a_copy = true;
    } else {
        return None;
    }
    file.path.clone_from(path);
    // busybox starts its other tools in this way, so a name that the host has still selects one.
    let called = naming::called(argv0);
    let names_a_tool = called != b"exe"
        && called != programs::tool_name(&running.names.0)
        && (naming::is_multi_call(path)
            || file.id().is_at(path.with_file_name(paths::from_bytes(called))));
    Some(Reexec { names: (!names_a_tool).then(|| running.names.clone()), former_name })
}

/// Whether nothing can change `file` any more, and it has the bytes of the caller's executable.
fn is_sealed_copy(caller: &Caller, file: &ProgramFile) -> io::Result<bool> {
    let (copy, own) = (File::open(proc_fd_path(file))?, File::open(caller.thread.path("exe"))?);
    let needed = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW;
    let seals = SealFlag::from_bits_truncate(fcntl(&copy, FcntlArg::F_GET_SEALS).unwrap_or(0));
    let is_fixed = (seals.contains(needed)
        && seals.intersects(SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_FUTURE_WRITE))
        || fstatvfs(&copy)?.flags().contains(FsFlags::ST_RDONLY);
    if !is_fixed || copy.metadata()?.len() != own.metadata()?.len() {
        return Ok(false);
    }
    let (mut copy, mut own) = (BufReader::with_capacity(1 << 16, copy), own);
    loop {
        let part = copy.fill_buf()?;
        let mut same_part = vec![0; part.len()];
        own.read_exact(&mut same_part)?;
        if part.is_empty() || part != same_part {
            return Ok(part.is_empty());
        }
        copy.consume(same_part.len());
    }
}
