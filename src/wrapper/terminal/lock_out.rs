//! Keeping the user away from the outer ends, where nothing would be recorded.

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

/// sshd gives its terminal and its pipes to the user. Once they are root's, they can be opened
/// neither by name nor through /proc. A socket never can. Returns whether `outer` was the user's:
/// a shell that sshd started can pass on any other descriptor, and that is left as it is.
pub fn against(outer: &File, uid: u32) -> io::Result<bool> {
    let was_owned_by_user = root_files::take_from(uid, outer)?;
    if outer.is_terminal()
        && let Some(holder) = holder(outer, uid)?
    {
        return Err(io::Error::other(format!("your process {holder} has opened its terminal")));
    }
    Ok(was_owned_by_user)
}

/// A process of the user's, from outside this login, that was quick enough to open the terminal.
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
        let is_the_user_s = entry.metadata().is_ok_and(|found| found.uid() == uid);
        if !is_the_user_s || above.contains(&pid) || getsid(Some(pid)) == Ok(login) {
            continue;
        }
        for fd in fs::read_dir(Process(pid).path("fd")).into_iter().flatten().flatten() {
            // The name comes first, since looking at a file can hang on its file system.
            if fs::read_link(fd.path()).is_ok_and(|link| link == name)
                && id.is_at(fd.path())
                && !is_sshd_s_own(Process(pid), &above)
            {
                return Ok(Some(pid));
            }
        }
    }
    Ok(None)
}

/// For another channel of the same connection, sshd forks with all its descriptors.
fn is_sshd_s_own(process: Process, above: &[Pid]) -> bool {
    let Ok(parent) = process.stat().map(|stat| Process(stat.parent)) else { return true };
    above.contains(&parent.0) && process.executable_id().ok() == parent.executable_id().ok()
}
