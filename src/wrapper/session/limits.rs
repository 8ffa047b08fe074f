//! The caller's resource limits. They are for the shell, and must not make the wrapper fail.

use base::error::{Context, Result};
use host::procfs::Process;
use nix::{
    sys::resource::{Resource, getrlimit, setrlimit},
    unistd::{self, Pid},
};
use sys::process::{self, LIFTED};

/// A supervisor needs this many descriptors to serve one exec at a time.
const MIN_FREE_DESCRIPTORS: usize = 24;
/// The kernel lowers the stack limit of a setuid program to this.
const SETUID_STACK_BYTES: libc::rlim_t = 8 << 20;

pub struct CallerLimits(Vec<(Resource, libc::rlim_t, libc::rlim_t)>);

impl CallerLimits {
    /// Saves the limits, and lifts them for this process. Call it before anything else is done.
    pub fn lift() -> Result<Self> {
        let saved = LIFTED.map(|(one, _)| getrlimit(one).map(|(soft, hard)| (one, soft, hard)));
        process::raise_limits();
        let mut saved = nix::Result::<Vec<_>>::from_iter(saved).context("limits")?;
        for (resource, soft, hard) in &mut saved {
            let may_be_cut = *resource == Resource::RLIMIT_STACK
                && *soft == SETUID_STACK_BYTES
                && unistd::getuid() != unistd::geteuid();
            // The parent still has the limit from limits.conf.
            if let Some(before) = may_be_cut.then(stack_limit_of_parent).flatten() {
                *soft = before.clamp(*soft, *hard);
            }
        }
        Ok(Self(saved))
    }

    /// Lowering a limit takes no privilege, so this works after a change of user.
    pub fn restore(&self) -> Result<()> {
        // Setting even the same limit fails if `fs.nr_open` has been lowered below it.
        let mut changed =
            self.0.iter().filter(|(one, soft, hard)| getrlimit(*one) != Ok((*soft, *hard)));
        let restored = changed.try_for_each(|(one, soft, hard)| setrlimit(*one, *soft, *hard));
        restored.context("cannot restore the resource limits")
    }
}

/// Fails if the limit on open files could not be lifted, and leaves too few.
pub fn check_descriptors(open: usize) -> Result<()> {
    let (limit, needed) = (process::descriptor_limit(), open + MIN_FREE_DESCRIPTORS);
    if limit < needed {
        bail!("the limit of {limit} open files cannot be raised here, and a login needs {needed}");
    }
    Ok(())
}

fn stack_limit_of_parent() -> Option<libc::rlim_t> {
    let limits = String::from_utf8(Process(Pid::parent()).read("limits").ok()?).ok()?;
    let line = limits.lines().find_map(|line| line.strip_prefix("Max stack size"))?;
    match line.split_whitespace().next()? {
        "unlimited" => Some(libc::RLIM_INFINITY),
        number => number.parse().ok(),
    }
}
