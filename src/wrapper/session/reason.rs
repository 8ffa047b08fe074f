//! `session-wrapper --reason=TEXT`. The supervisor has taken the text from this program's exec, so
//! all that is left is to tell the user if that cannot have worked.

use base::error::Result;
use host::{procfs::Process, registry::Registry};
use rpc::reason;
use std::ffi::OsStr;

pub fn confirm(text: &OsStr) -> Result<()> {
    reason::parse(text.as_encoded_bytes())?;
    let login_in = |registry: Registry| registry.login_of(Process::current()).flatten();
    if login_in(Registry::system()).or_else(|| login_in(Registry::personal())).is_none() {
        bail!("a reason belongs to a supervised login, and this is none");
    }
    Ok(())
}
