//! Moves the supervisor out of the login's systemd scope, if it has to outlive the scope.
//!
//! With `KillUserProcesses=yes`, systemd stops the scope at logout. A job that the user moved to
//! its own scope, as with `systemd-run --user --scope tmux`, survives and needs its supervisor.

use base::error::{Context, Result};
use host::{procfs::Process, root_files::RootPath};
use std::path::{Path, PathBuf};

const MOUNT: &str = "/sys/fs/cgroup";
/// This cgroup is created in the user's slice, so their limits apply. Only root controls it.
const SUPERVISOR_CGROUP: &str = "session-wrapper";

fn cgroup_of(process: Process) -> Option<PathBuf> {
    let text = String::from_utf8(process.read("cgroup").ok()?).ok()?;
    Some(Path::new(MOUNT).join(text.lines().find_map(|line| line.strip_prefix("0::/"))?))
}

/// Handles systemd's stop signal. If some of the login's processes are outside the scope, moves the
/// supervisor and its `parser` out of the scope too, and returns true.
pub fn leave_if_processes_survive(parser: Option<Process>) -> bool {
    let is_scope = |cgroup: &PathBuf| cgroup.extension().is_some_and(|kind| kind == "scope");
    let Some(scope) = cgroup_of(Process::current()).filter(is_scope) else { return false };
    let is_outside = |process| cgroup_of(process).is_some_and(|cgroup| !cgroup.starts_with(&scope));
    if !Process::current().descendants().into_iter().any(|(process, _)| is_outside(process)) {
        return false;
    }
    let move_all = || -> Result<()> {
        // The parent is checked, since a user can create a scope under a cgroup that they own.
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
