//! The Unix sockets to which an account can connect, since no firewall sees those.

use base::{
    error::{Context, Result},
    text::sanitized,
};
use host::{accounts, paths};
use nix::{
    fcntl::{AT_FDCWD, AtFlags},
    unistd::{AccessFlags, User, faccessat},
};
use std::{collections::BTreeSet, fs, os::unix::fs::MetadataExt};

const TABLE: &str = "/proc/net/unix";

/// The address in a line of the table, if that socket listens or takes datagrams.
fn address(line: &[u8]) -> Option<&[u8]> {
    let (mut fields, mut rest) = ([&b""[..]; 7], line);
    for field in &mut fields {
        (*field, rest) = rest.split_at(rest.iter().position(|byte| *byte == b' ')?);
        rest = rest.trim_ascii_start();
    }
    let [_, _, _, flags, kind, ..] = fields;
    (flags == b"00010000" || kind == b"0002").then_some(rest)
}

/// It leaves out the account's own sockets.
pub fn open_to(user: &User) -> Result<Vec<String>> {
    let table = fs::read(TABLE).context(TABLE)?;
    let credentials = accounts::credentials(&user.name, user.uid, user.gid)?;
    let _user = credentials.use_for_file_access().context("cannot take the account's ids")?;
    let is_open = |address: &&[u8]| {
        let path = paths::from_bytes(address);
        // An abstract address has no mode.
        address.starts_with(b"@")
            || (path.metadata().is_ok_and(|found| found.uid() != credentials.uid)
                && faccessat(AT_FDCWD, path, AccessFlags::W_OK, AtFlags::AT_EACCESS).is_ok())
    };
    let open = table.split(|byte| *byte == b'\n').filter_map(address).filter(is_open);
    Ok(BTreeSet::from_iter(open.map(sanitized)).into_iter().collect())
}
