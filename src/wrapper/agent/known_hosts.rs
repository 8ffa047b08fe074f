//! Reads the `known_hosts` files with the user's permissions, for the parser process.

use host::root_files::open_as;
use std::{
    io::Read,
    path::{Path, PathBuf},
};
use sys::credentials::Credentials;

const SYSTEM_FILES: [&str; 2] = ["/etc/ssh/ssh_known_hosts", "/etc/ssh/ssh_known_hosts2"];
const MAX_FILE_BYTES: u64 = 16 << 20;

pub fn read_files(user: &Credentials, home: Option<&Path>) -> Vec<u8> {
    let own = home
        .into_iter()
        .flat_map(|home| [".ssh/known_hosts", ".ssh/known_hosts2"].map(|name| home.join(name)));
    let mut text = Vec::new();
    for path in own.chain(SYSTEM_FILES.map(PathBuf::from)) {
        let file = open_as(user, &path, nix::fcntl::OFlag::O_RDONLY);
        if let Some(file) =
            file.ok().filter(|file| file.metadata().is_ok_and(|found| found.is_file()))
        {
            let _ = file.take(MAX_FILE_BYTES).read_to_end(&mut text);
            text.push(b'\n');
        }
    }
    text
}
