//! What the gate's PAM module, the filter, the wrapper and `sessionctl` have to agree on. The module
//! and `build.rs` include this file too.
#![allow(dead_code, reason = "each of them uses a part")]

use core::ffi::CStr;

/// A `prctl` option and an errno that no kernel uses. The filter answers the one with the other,
/// which tells a process that it is inside a supervised login. Every release has the same pair.
pub const MARKER_OPTION: i32 = 0x5357_5250;
pub const MARKER_ERRNO: i32 = 3917;

/// The name of the memory file in which the module keeps what sshd says about the authentication.
pub const AUTH_INFO_NAME: &CStr = c"session-wrapper-auth-info";

/// The one byte that `sessionctl gate check` prints. Any other byte, or none, is a refusal.
pub const ANSWER_PASS: u8 = b'p';
pub const ANSWER_REFUSE: u8 = b'r';
/// The lines after the module's own are to decide, as they do when the module is missing.
pub const ANSWER_UNDECIDED: u8 = b'u';
