//! Constants that the gate's PAM module, the seccomp filter, the wrapper and `sessionctl` share.
//! The module and `build.rs` include this file too.
#![allow(dead_code, reason = "each of them uses a part")]

use core::ffi::CStr;

/// A `prctl` option and an errno that no kernel uses. The filter fails this option with this errno,
/// which tells a process that it is in a supervised login. All releases use the same pair.
pub const MARKER_OPTION: i32 = 0x5357_5250;
pub const MARKER_ERRNO: i32 = 3917;

/// The name of the memory file in which the module saves sshd's authentication details.
pub const AUTH_INFO_NAME: &CStr = c"session-wrapper-auth-info";

/// The one byte that `sessionctl gate check` prints. Any other byte, or none, is a refusal.
pub const ANSWER_PASS: u8 = b'p';
pub const ANSWER_REFUSE: u8 = b'r';
/// Leaves the decision to the PAM lines after the module's, as when the module is missing.
pub const ANSWER_UNDECIDED: u8 = b'u';
