//! What only a raw call can tell about a file.

use nix::NixPath;
use std::path::Path;

/// Whether an access ACL may grant more than the file's modes show.
pub fn has_acl(path: &Path) -> bool {
    let size = path.with_nix_path(|path| {
        // SAFETY: both names are valid C strings, and a size of zero makes the call write nothing.
        unsafe {
            libc::lgetxattr(
                path.as_ptr(),
                c"system.posix_acl_access".as_ptr(),
                std::ptr::null_mut(),
                0,
            )
        }
    });
    size.is_ok_and(|size| size > 0)
}
