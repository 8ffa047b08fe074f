//! The gate's PAM module. `src/ctl/build.rs` compiles this file by itself into a shared object, which
//! `sessionctl gate on` installs.
//!
//! The module runs inside sudo, su and sshd, so it has no standard library and does very little.
//! Inside a supervised login it refuses only chsh. Outside one it leaves the decision to
//! `sessionctl gate check`, whose path is its only argument. It is linked against no library, and
//! uses the C library that the host's PAM has loaded.
#![cfg_attr(pam_module, no_std)]

#[cfg(pam_module)]
mod pam_protocol;
#[cfg(not(pam_module))]
use super::pam_protocol;

use core::{
    ffi::{CStr, c_char, c_int, c_uint, c_ulong, c_void},
    ptr::{null, null_mut},
    sync::atomic::{AtomicBool, Ordering},
};
use pam_protocol::{ANSWER_PASS, ANSWER_UNDECIDED, AUTH_INFO_NAME, MARKER_ERRNO, MARKER_OPTION};

const PAM_SUCCESS: c_int = 0;
const PAM_SERVICE: c_int = 1;
const PAM_PERM_DENIED: c_int = 6;
const PAM_MODULE_UNKNOWN: c_int = 28;
const AT_UID: c_ulong = 11;
const AT_SECURE: c_ulong = 23;
const AT_EXECFN: c_ulong = 31;
const PR_GET_NO_NEW_PRIVS: c_int = 39;
const O_CLOEXEC: c_int = 0o2_000_000;
const MFD_CLOEXEC: c_uint = 1;
const ENOENT: c_int = 2;
const EINTR: c_int = 4;

unsafe extern "C" {
    safe fn getauxval(kind: c_ulong) -> c_ulong;
    safe fn __errno_location() -> *mut c_int;
    safe fn setresuid(real: u32, effective: u32, saved: u32) -> c_int;
    safe fn setsid() -> c_int;
    safe fn _exit(status: c_int) -> !;
    fn prctl(option: c_int, ...) -> c_int;
    fn pipe2(ends: *mut c_int, flags: c_int) -> c_int;
    fn fork() -> c_int;
    fn dup2(from: c_int, to: c_int) -> c_int;
    fn close(fd: c_int) -> c_int;
    fn execve(path: *const c_char, argv: *const *const c_char, envp: *const *const c_char)
    -> c_int;
    fn read(fd: c_int, buffer: *mut c_void, size: usize) -> isize;
    fn write(fd: c_int, buffer: *const c_void, size: usize) -> isize;
    fn waitpid(pid: c_int, status: *mut c_int, flags: c_int) -> c_int;
    fn memfd_create(name: *const c_char, flags: c_uint) -> c_int;
    fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
}

/// Caches a pass, since PAM calls the module once for the account and again for the session.
static HAS_PASSED: AtomicBool = AtomicBool::new(false);
/// The module may be listed again after one through which a user sets PAM's variables.
static HAS_SAVED: AtomicBool = AtomicBool::new(false);

#[cfg(pam_module)]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    _exit(1)
}

fn errno() -> c_int {
    // SAFETY: the C library gives each thread a valid place for this number.
    unsafe { *__errno_location() }
}

/// Whether this process is under the wrapper's filter. A user can install a filter that imitates
/// the marker, but only with `no_new_privs` set.
fn is_supervised() -> bool {
    let none: c_ulong = 0;
    // SAFETY: neither option takes a pointer.
    let ask = |option| unsafe { prctl(option, none, none, none, none) };
    ask(MARKER_OPTION) == -1 && errno() == MARKER_ERRNO && ask(PR_GET_NO_NEW_PRIVS) == 0
}

/// Whether this process is polkit's helper. Since polkit 127, systemd starts the helper as root,
/// and the real caller is at the other end of its standard input.
fn is_polkit_helper() -> bool {
    let path = getauxval(AT_EXECFN) as *const c_char;
    // SAFETY: the kernel points this entry at a string that lasts as long as the process.
    !path.is_null()
        && unsafe { CStr::from_ptr(path) }.to_bytes().ends_with(b"/polkit-agent-helper-1")
}

/// Whether PAM runs for chsh. The program's name would not tell, since a link can give it any.
///
/// # Safety
/// `handle` is the one that PAM passed to the module.
unsafe fn is_for_chsh(handle: *mut c_void) -> bool {
    type GetItem = unsafe extern "C" fn(*mut c_void, c_int, *mut *const c_char) -> c_int;
    let mut service = null();
    // SAFETY: `pam_get_item` has this type, and gives null or a string that outlasts this call.
    unsafe {
        let symbol = dlsym(null_mut(), c"pam_get_item".as_ptr());
        if let Some(get_item) = core::mem::transmute::<*mut c_void, Option<GetItem>>(symbol) {
            get_item(handle, PAM_SERVICE, &raw mut service);
        }
        service.is_null() || CStr::from_ptr(service) == c"chsh"
    }
}

/// `sessionctl` is a C string, or null if PAM's configuration does not name it.
fn decide(sessionctl: *const c_char, changes_the_shell: bool) -> c_int {
    // These values date from the exec. pkexec changes its real uid before it calls PAM.
    let (uid, has_gained_privilege) = (getauxval(AT_UID), getauxval(AT_SECURE) != 0);
    let needs_check = if uid == 0 { is_polkit_helper() } else { has_gained_privilege };
    if !needs_check || HAS_PASSED.load(Ordering::Relaxed) {
        return PAM_SUCCESS;
    }
    if is_supervised() {
        if !changes_the_shell {
            return PAM_SUCCESS;
        }
        const WHY: &[u8] = b"session-wrapper: chsh: refused by the gate: changing your shell would end supervision\n";
        // SAFETY: the call reads that many bytes of the constant.
        unsafe { write(2, WHY.as_ptr().cast(), WHY.len()) };
        return PAM_PERM_DENIED;
    }
    match ask_sessionctl(sessionctl, uid) {
        Some(ANSWER_PASS) => {
            HAS_PASSED.store(true, Ordering::Relaxed);
            PAM_SUCCESS
        }
        Some(ANSWER_UNDECIDED) => PAM_MODULE_UNKNOWN,
        _ => PAM_PERM_DENIED,
    }
}

/// Runs `sessionctl gate check`. The answer comes through a pipe, since the user can make the exit
/// status unavailable.
fn ask_sessionctl(sessionctl: *const c_char, mut uid: c_ulong) -> Option<u8> {
    let mut digits = [0_u8; 11];
    for digit in digits.iter_mut().take(10).rev() {
        (*digit, uid) = (b'0' + (uid % 10) as u8, uid / 10);
    }
    let argv = [sessionctl, c"gate".as_ptr(), c"check".as_ptr(), digits.as_ptr().cast(), null()];
    let (mut ends, mut answer) = ([0; 2], 0_u8);
    // SAFETY: each pointer is to a local of the size that its call expects, and `argv` and its
    // strings end in a null. The child makes nothing but system calls before its exec or its exit.
    unsafe {
        if sessionctl.is_null() || pipe2(ends.as_mut_ptr(), O_CLOEXEC) != 0 {
            return None;
        }
        let [reading, writing] = ends;
        let child = fork();
        if child == 0 {
            // Now the user can neither signal the child nor stop it from the terminal.
            setresuid(0, 0, 0);
            setsid();
            if dup2(writing, 1) == 1 {
                execve(sessionctl, argv.as_ptr(), [null()].as_ptr());
                if errno() == ENOENT {
                    write(1, [ANSWER_UNDECIDED].as_ptr().cast(), 1);
                }
            }
            _exit(1);
        }
        close(writing);
        while read(reading, (&raw mut answer).cast(), 1) == -1 && errno() == EINTR {}
        close(reading);
        while child > 0 && waitpid(child, null_mut(), 0) == -1 && errno() == EINTR {}
    }
    Some(answer)
}

/// Saves the authentication methods and keys that sshd reports to PAM. They go into a memory file
/// of sshd's privileged process, which the wrapper can read and the user cannot change.
///
/// # Safety
/// `handle` is the one that PAM passed to the module.
unsafe fn save_auth_info(handle: *mut c_void) {
    type Getenv = unsafe extern "C" fn(*mut c_void, *const c_char) -> *const c_char;
    // SAFETY: `pam_getenv` has this type, and returns null or a string that outlasts this call.
    unsafe {
        let symbol = dlsym(null_mut(), c"pam_getenv".as_ptr());
        let Some(getenv) = core::mem::transmute::<*mut c_void, Option<Getenv>>(symbol) else {
            return;
        };
        let info = getenv(handle, c"SSH_AUTH_INFO_0".as_ptr());
        if !info.is_null() {
            let (text, file) =
                (CStr::from_ptr(info), memfd_create(AUTH_INFO_NAME.as_ptr(), MFD_CLOEXEC));
            write(file, info.cast(), text.count_bytes());
        }
    }
}

/// # Safety
/// PAM calls this, with `count` strings in `arguments`.
#[cfg_attr(pam_module, unsafe(no_mangle))]
pub unsafe extern "C" fn pam_sm_acct_mgmt(
    handle: *mut c_void,
    _flags: c_int,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: `arguments` has a first element if `count` is positive, and `handle` is PAM's.
    unsafe { decide(if count > 0 { *arguments } else { null() }, is_for_chsh(handle)) }
}

/// Checks the gate for a session too, since pkexec makes no account call to PAM.
///
/// # Safety
/// As for `pam_sm_acct_mgmt`.
#[cfg_attr(pam_module, unsafe(no_mangle))]
pub unsafe extern "C" fn pam_sm_open_session(
    handle: *mut c_void,
    flags: c_int,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: both functions get the arguments that PAM passed.
    unsafe {
        if getauxval(AT_UID) == 0 && !HAS_SAVED.load(Ordering::Relaxed) {
            HAS_SAVED.store(true, Ordering::Relaxed);
            save_auth_info(handle);
        }
        pam_sm_acct_mgmt(handle, flags, count, arguments)
    }
}

#[cfg_attr(pam_module, unsafe(no_mangle))]
pub extern "C" fn pam_sm_close_session(
    _handle: *mut c_void,
    _flags: c_int,
    _count: c_int,
    _arguments: *const *const c_char,
) -> c_int {
    PAM_SUCCESS
}
