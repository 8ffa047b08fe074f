//! Whether SELinux restricts this process.

use super::{procfs::Process, root_files::RootPath};

/// The SELinux user whose logins may use root's capabilities in a setuid program.
pub const UNCONFINED_USER: &str = "unconfined_u";

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Disabled,
    Permissive,
    Enforcing,
}

pub fn mode() -> Mode {
    match RootPath::fixed("/sys/fs/selinux/enforce").read().as_deref() {
        Ok(b"0") => Mode::Permissive,
        Ok(_) => Mode::Enforcing,
        Err(_) => Mode::Disabled,
    }
}

/// The SELinux user of this process, if the policy is enforced and confines that user.
pub fn confined_user() -> Option<String> {
    let context = (mode() == Mode::Enforcing).then(|| Process::current().read("attr/current"))?;
    let user = String::from_utf8(context.ok()?).ok()?.split(':').next()?.to_owned();
    (user != UNCONFINED_USER).then_some(user)
}
