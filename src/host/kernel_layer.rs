//! The client side of the kernel layer: whether it is loaded, and to whom it applies. The map
//! layouts must match `kernel/layer.bpf.c`.

use super::{root_files::RootPath, system::kernel_is_older_than};
use base::error::{Context, Result};
use nix::errno::Errno;
use std::{
    fs, io,
    os::fd::{AsFd, AsRawFd},
    path::{Path, PathBuf},
};
use sys::{bpf::PinnedMap, pidfd::PidFd};

pub const PINS: &str = "/sys/fs/bpf/session-wrapper";
pub const MARKS: &str = "marks_v1";
pub const USERS: &str = "users_v1";
/// This hook is attached last and detached first, so its pin shows that the layer is loaded.
pub const LAST_HOOK: &str = "bprm_check_security";
/// Has an empty file for each registered uid, since the BPF map is lost at a reboot.
const REGISTERED: &str = "/var/lib/session-wrapper/kernel-users";
const ACTIVE_LSMS: &str = "/sys/kernel/security/lsm";

const IN_LOGIN: u32 = 1;
const SESSION_BYTES: usize = 32;
const MARK_BYTES: usize = 8 + SESSION_BYTES;

/// Whether the kernel layer enforces the deny lists for a user.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DenyLists {
    Ignored = 0,
    Enforced = 2,
}

pub fn pin(name: &str) -> PathBuf {
    Path::new(PINS).join(name)
}

pub fn is_loaded() -> bool {
    pin(LAST_HOOK).exists()
}

/// Why this kernel cannot have the layer, and the remedy.
pub fn why_unavailable() -> Option<(String, String)> {
    // Unless the BPF LSM is active, the programs would attach but never be called.
    let Ok(active) = RootPath::fixed(ACTIVE_LSMS).read_text() else {
        let remedy = "mount -t securityfs none /sys/kernel/security";
        return Some((format!("{ACTIVE_LSMS} cannot be read"), remedy.into()));
    };
    let active = active.trim();
    if !active.split(',').any(|name| name == "bpf") {
        let remedy = format!(
            "add lsm={active},bpf to the kernel's command line and reboot; the kernel needs CONFIG_BPF_LSM"
        );
        return Some(("the BPF LSM is not turned on".into(), remedy));
    }
    if !Path::new("/sys/kernel/btf/vmlinux").exists() {
        let remedy = "use a kernel with CONFIG_DEBUG_INFO_BTF";
        return Some(("the kernel has no type information".into(), remedy.into()));
    }
    if cfg!(target_arch = "aarch64") && kernel_is_older_than([6, 4]) {
        let remedy = "use Linux 6.4 or later";
        return Some(("on arm64 this kernel cannot attach BPF to a hook".into(), remedy.into()));
    }
    if loses_marks() {
        let remedy = "boot with preempt=voluntary, or use Linux 6.2 or later";
        return Some(("this kernel preempts BPF programs unsafely".into(), remedy.into()));
    }
    None
}

/// Whether this kernel can miss a process's mark. Before Linux 6.2, a hook's lookup fails while
/// another hook is preempted in the middle of one.
fn loses_marks() -> bool {
    let text = |path| RootPath::fixed(path).read_text().unwrap_or_default();
    let has = |text: &str, word: &str| text.split_whitespace().any(|one| one == word);
    if !kernel_is_older_than([6, 2]) {
        return false;
    }
    let (mode, build) = (text("/sys/kernel/debug/sched/preempt"), text("/proc/sys/kernel/version"));
    if !mode.is_empty() {
        return has(&mode, "(full)");
    }
    has(&text("/proc/cmdline"), "preempt=full")
        || has(&build, "PREEMPT")
        || has(&build, "PREEMPT_RT")
}

/// Marks a process, and all that it starts from now on, as part of a login.
pub fn mark(process: &PidFd, uid: u32, lists: DenyLists, session: &str) -> Result<()> {
    let mut mark = [0; MARK_BYTES];
    let flags = IN_LOGIN | lists as u32;
    let bytes = uid.to_ne_bytes().into_iter().chain(flags.to_ne_bytes()).chain(session.bytes());
    for (place, byte) in mark.iter_mut().zip(bytes) {
        *place = byte;
    }
    PinnedMap::open(&pin(MARKS))
        .and_then(|marks| marks.set(process.as_fd().as_raw_fd() as u32, &mark))
        .context("cannot mark the login for the kernel layer")
}

/// For a process that root runs on the wrapper's behalf. It does nothing if the layer is not loaded.
pub fn unmark_this_process() {
    if let Ok(marks) = PinnedMap::<MARK_BYTES>::open(&pin(MARKS))
        && let Ok(own) = PidFd::open(nix::unistd::Pid::this())
    {
        let _ = marks.remove(own.as_fd().as_raw_fd() as u32);
    }
}

/// Applies the layer to every process of a user. Root is not registered, since its processes are
/// the system's services. Only root's logins are marked.
pub fn register(uid: u32, lists: DenyLists) -> Result<()> {
    if uid == 0 {
        return Ok(());
    }
    let file = RootPath::fixed(REGISTERED).entry(&uid.to_string());
    if !file.exists() {
        let keep = || -> Result<()> {
            RootPath::fixed(REGISTERED).make_directory(0o700)?;
            file.write("").context(file.display())
        };
        // A full disk must not lock out the user who logs in to free space.
        if let Err(error) = keep() {
            tracing::warn!("the kernel layer will not know this user after a reboot: {error}");
        }
    }
    PinnedMap::open(&pin(USERS))
        .and_then(|users| users.set(uid, &(lists as u32).to_ne_bytes()))
        .context("cannot register the user with the kernel layer")
}

pub fn forget(uid: u32) -> Result<()> {
    RootPath::fixed(REGISTERED).entry(&uid.to_string()).remove_if_present()?;
    if !is_loaded() {
        return Ok(());
    }
    match PinnedMap::<4>::open(&pin(USERS)).and_then(|users| users.remove(uid)) {
        Err(Errno::ENOENT) => Ok(()),
        removed => removed.context("cannot take the user out of the kernel layer"),
    }
}

pub fn registered() -> Result<Vec<u32>> {
    let entries = match fs::read_dir(REGISTERED) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.context(REGISTERED)?,
    };
    Ok(entries.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}
