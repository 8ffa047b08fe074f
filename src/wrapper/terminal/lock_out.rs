//! Locks the user out of the outer endpoints, through which I/O would bypass the recording.

use host::{
    paths::FileId,
    procfs::{Process, all_processes, proc_fd_path},
    root_files,
};
use nix::unistd::{Pid, getsid};
use std::{
    fs::{self, File},
    io::{self, IsTerminal},
    os::unix::fs::MetadataExt,
    path::Path,
};

/// Makes root the owner of a terminal or pipe that sshd gave to the user, who can then open it
/// neither by name nor through /proc. A socket can never be reopened. Returns whether the user
/// owned `outer`. Any other descriptor, which a shell started by sshd may pass on, is left
/// unchanged.
pub fn against(outer: &File, uid: u32) -> io::Result<bool> {
    let name = fs::read_link(proc_fd_path(outer))?;
    let was_owned_by_user = match root_files::take_from(uid, outer) {
        // SELinux lets no login change sshd's pipes. A pipe has no path, so the user still cannot
        // open it unless they may look into a process that has it, such as a shim.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !name.is_absolute() => {
            let may_look_into = |process: Process| is_owned_by(uid, &process.path("fd"));
            return match find_holder(outer, &name, may_look_into)? {
                None => Ok(false),
                Some(Process(pid)) => Err(io::Error::other(format!(
                    "your process {pid} has sshd's pipe open, and root may not take it over"
                ))),
            };
        }
        taken => taken?,
    };
    if outer.is_terminal()
        && let Some(Process(pid)) = holder_of_terminal(outer, &name, uid)?
    {
        return Err(io::Error::other(format!("your process {pid} has opened its terminal")));
    }
    Ok(was_owned_by_user)
}

fn is_owned_by(uid: u32, path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|found| found.uid() == uid)
}

/// Finds a process of the user, outside this login, that opened the terminal before the lock-out.
fn holder_of_terminal(terminal: &File, name: &Path, uid: u32) -> io::Result<Option<Process>> {
    let login = getsid(None)?;
    // sshd itself runs as the user, and may not have closed its copy yet.
    let above: Vec<Pid> =
        Process::current().self_and_ancestors().map(|(process, _)| process.0).collect();
    find_holder(terminal, name, |process| {
        is_owned_by(uid, &process.path(""))
            && !above.contains(&process.0)
            && getsid(Some(process.0)) != Ok(login)
            && !is_sshd_fork(process, &above)
    })
}

/// Finds a candidate process that has `file` open. `name` is what /proc calls the file.
fn find_holder(
    file: &File,
    name: &Path,
    is_candidate: impl Fn(Process) -> bool,
) -> io::Result<Option<Process>> {
    let id = FileId::from(&file.metadata()?);
    let has_it_open = |process: Process| {
        // Compare the name first, since `stat` can hang on an unresponsive file system.
        let mut descriptors = fs::read_dir(process.path("fd")).into_iter().flatten().flatten();
        descriptors.any(|fd| {
            fs::read_link(fd.path()).is_ok_and(|link| link == name) && id.is_at(fd.path())
        })
    };
    Ok(all_processes()?.find(|process| is_candidate(*process) && has_it_open(*process)))
}

/// Whether `process` is a fork of sshd for another channel, which inherits all of its descriptors.
fn is_sshd_fork(process: Process, above: &[Pid]) -> bool {
    let Ok(parent) = process.stat().map(|stat| Process(stat.parent)) else { return true };
    above.contains(&parent.0) && process.executable_id().ok() == parent.executable_id().ok()
}
