//! Locks the user out of the outer endpoints, through which I/O would bypass the recording.

use crate::host::{
    paths::FileId,
    procfs::{Process, proc_fd_path},
    root_files,
};
use nix::unistd::{Pid, getsid};
use std::{
    fs::{self, File},
    io::{self, IsTerminal},
    os::unix::fs::MetadataExt,
};

/// Makes root the owner of a terminal or pipe that sshd gave to the user, who can then open it
/// neither by name nor through /proc. A socket can never be reopened. Returns whether the user
/// owned `outer`. Any other descriptor, which a shell started by sshd may pass on, is left
/// unchanged.
pub fn against(outer: &File, uid: u32) -> io::Result<bool> {
    let was_owned_by_user = root_files::take_from(uid, outer)?;
    if outer.is_terminal()
        && let Some(holder) = holder(outer, uid)?
    {
        return Err(io::Error::other(format!("your process {holder} has opened its terminal")));
    }
    Ok(was_owned_by_user)
}

/// Finds a process of the user, outside this login, that opened the terminal before the lock-out.
fn holder(terminal: &File, uid: u32) -> io::Result<Option<Pid>> {
    let (name, id) = (fs::read_link(proc_fd_path(terminal))?, FileId::from(&terminal.metadata()?));
    let login = getsid(None)?;
    // sshd itself runs as the user, and may not have closed its copy yet.
    let above: Vec<Pid> =
        Process::current().self_and_ancestors().map(|(process, _)| process.0).collect();
    for entry in fs::read_dir("/proc")?.flatten() {
        let Some(pid) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else {
            continue;
        };
        let pid = Pid::from_raw(pid);
        let is_owned_by_user = entry.metadata().is_ok_and(|found| found.uid() == uid);
        if !is_owned_by_user || above.contains(&pid) || getsid(Some(pid)) == Ok(login) {
            continue;
        }
        for fd in fs::read_dir(Process(pid).path("fd")).into_iter().flatten().flatten() {
            // Compare the name first, since `stat` can hang on an unresponsive file system.
            if fs::read_link(fd.path()).is_ok_and(|link| link == name)
                && id.is_at(fd.path())
                && !is_sshd_fork(Process(pid), &above)
            {
                return Ok(Some(pid));
            }
        }
    }
    Ok(None)
}

/// Whether `process` is a fork of sshd for another channel, which inherits all of its descriptors.
fn is_sshd_fork(process: Process, above: &[Pid]) -> bool {
    let Ok(parent) = process.stat().map(|stat| Process(stat.parent)) else { return true };
    above.contains(&parent.0) && process.executable_id().ok() == parent.executable_id().ok()
}
