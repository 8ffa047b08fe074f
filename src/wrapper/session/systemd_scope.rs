//! Outliving the login's systemd scope.
//!
//! With `KillUserProcesses=yes`, systemd stops the scope at logout. What the user has moved to a
//! scope of its own, as with `systemd-run --user --scope tmux`, lives on and needs its supervisor.

use crate::{
    base::error::{Context, Result},
    host::{procfs::Process, root_files::RootPath},
};
use std::path::{Path, PathBuf};

const MOUNT: &str = "/sys/fs/cgroup";
/// It is made beside the scope, in the user's slice: their limits hold, and only root controls it.
const SUPERVISOR_CGROUP: &str = "session-wrapper";

fn cgroup_of(process: Process) -> Option<PathBuf> {
    let text = String::from_utf8(process.read("cgroup").ok()?).ok()?;
    Some(Path::new(MOUNT).join(text.lines().find_map(|line| line.strip_prefix("0::/"))?))
}

/// For when systemd says to stop. If part of the session is not being stopped, this moves the
/// supervisor and its `companion` out of the scope, and says so.
pub fn leave_if_processes_survive(parser: Option<Process>) -> bool {
    let is_scope = |cgroup: &PathBuf| cgroup.extension().is_some_and(|kind| kind == "scope");
    let Some(scope) = cgroup_of(Process::current()).filter(is_scope) else { return false };
    let is_outside = |process| cgroup_of(process).is_some_and(|cgroup| !cgroup.starts_with(&scope));
    if !Process::current().descendants().into_iter().any(|(process, _)| is_outside(process)) {
        return false;
    }
    let move_all = || -> Result<()> {
        // A user can put a process into a scope among cgroups of their own.
        let cgroup = RootPath::checked(scope.parent().unwrap_or(&scope))?.entry(SUPERVISOR_CGROUP);
        cgroup.make_directory(0o755)?;
        for process in [Process::current()].into_iter().chain(parser) {
            cgroup.entry("cgroup.procs").write(&process.0.to_string()).context(cgroup.display())?;
        }
        Ok(())
    };
    move_all()
        .inspect_err(|error| tracing::warn!("the session ends with its scope: {error}"))
        .is_ok()
}
