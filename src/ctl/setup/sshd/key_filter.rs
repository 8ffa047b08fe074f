//! `sessionctl filter-keys`, which sshd runs in place of reading the key files that a supervised user
//! can change. A key's `command="internal-sftp"` would skip the login shell, so it becomes the real
//! sftp-server. This runs as root, before the client has authenticated.

use crate::setup::wildcards::expand_wildcards;
use base::error::{Context, Result};
use base64::{Engine, prelude::BASE64_STANDARD};
use host::{
    accounts,
    procfs::proc_fd_path,
    root_files::{RootPath, open_as},
    sshd,
};
use nix::{
    fcntl::OFlag,
    unistd::{Group, User},
};
use regex::bytes::{NoExpand, Regex};
use std::{
    fs::File,
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};
use sys::file::has_acl;

pub const INTERNAL_SFTP: &str = "internal-sftp";
const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct FilterOptions {
    #[arg(long)]
    user: String,
    /// The key or the certificate that the client offers, in base64
    #[arg(long)]
    key: Option<String>,
    /// Skip a file that others can change, as sshd does
    #[arg(long)]
    strict_modes: bool,
    #[arg(long)]
    file: Vec<PathBuf>,
    #[arg(long, requires = "command")]
    command_user: Option<String>,
    /// The site's own command for keys
    #[arg(last = true, requires = "command_user")]
    command: Vec<PathBuf>,
}

pub fn run(options: &FilterOptions) -> Result<()> {
    let user = accounts::existing(&options.user)?;
    let mut lines = Vec::new();
    for path in options.file.iter().flat_map(|name| expand_wildcards(&user.dir.join(name))) {
        lines.extend(read(&user, &path, options.strict_modes).unwrap_or_default());
        lines.push(b'\n');
    }
    let key = options.key.as_deref().unwrap_or_default();
    let internal_sftp = Regex::new(INTERNAL_SFTP).context(INTERNAL_SFTP)?;
    // A certificate can force that command too, and a user's file can name their own authority.
    if BASE64_STANDARD.decode(key).map_or(true, |key| internal_sftp.is_match(&key)) {
        lines.clear();
    }
    // The site's command may hang, and sshd would not have run it for a key that a file admits.
    let admits = |line: &[u8]| {
        let words = Vec::from_iter(line.split(|byte| *byte == b' ').take(2));
        let is_type = |word: &[u8]| {
            ["ssh-", "ecdsa-", "sk-"].iter().any(|start| word.starts_with(start.as_bytes()))
        };
        matches!(words[..], [kind, found] if is_type(kind) && found == key.as_bytes())
    };
    let has_key = !key.is_empty() && lines.split(|byte| *byte == b'\n').any(admits);
    if let Some(name) = options.command_user.as_ref().filter(|_| !has_key) {
        let mut argv = options.command.clone();
        // sshd passes the user's name to a command for keys that has no arguments.
        argv.extend((argv.len() == 1 && options.key.is_some()).then(|| user.name.clone().into()));
        match output_of(&argv, name) {
            Ok(output) => lines.extend(output),
            Err(why) => tracing::warn!("{why}"),
        }
    }
    let server = sshd::sftp_server().unwrap_or("/bin/false");
    crate::output::print(&internal_sftp.replace_all(&lines, NoExpand(server.as_bytes())));
    Ok(())
}

/// Reads a regular file with the user's permissions.
pub fn read(user: &User, path: &Path, strict_modes: bool) -> Option<Vec<u8>> {
    let credentials = accounts::credentials(&user.name, user.uid, user.gid).ok()?;
    // The type is checked first, since opening a device has effects.
    let handle = open_as(&credentials, path, OFlag::O_PATH).ok()?;
    handle.metadata().ok().filter(|found| found.is_file())?;
    let _user_rights = nix::unistd::geteuid()
        .is_root()
        .then(|| credentials.use_for_file_access())
        .transpose()
        .ok()?;
    if strict_modes && !is_protected(user, &std::fs::read_link(proc_fd_path(&handle)).ok()?) {
        return None;
    }
    let mut content = Vec::new();
    File::open(proc_fd_path(&handle)).ok()?.take(MAX_FILE_BYTES).read_to_end(&mut content).ok()?;
    Some(content)
}

/// sshd's `StrictModes`: only the user and root can change the file, or a directory up to their home.
/// Debian's sshd also accepts a group of which the user is the only member.
fn is_protected(user: &User, file: &Path) -> bool {
    let is_own_group = |gid: u32| {
        let group =
            Group::from_gid(gid.into()).ok().flatten().filter(|group| group.gid == user.gid);
        group.is_some_and(|group| {
            group.name == user.name && group.mem.iter().all(|member| *member == user.name)
        })
    };
    let is_closed = |path: &Path| {
        path.metadata().is_ok_and(|found| {
            [0, user.uid.as_raw()].contains(&found.uid())
                && found.mode() & 0o002 == 0
                && (found.mode() & 0o020 == 0 || (is_own_group(found.gid()) && !has_acl(path)))
        })
    };
    let home = user.dir.canonicalize().ok().filter(|home| file.starts_with(home));
    file.ancestors()
        .take_while(|path| home.as_ref().is_none_or(|home| path.starts_with(home)))
        .all(is_closed)
}

/// Runs the site's command as sshd would have.
fn output_of(argv: &[PathBuf], user: &str) -> Result<Vec<u8>> {
    let (user, program) = (accounts::existing(user)?, &argv[0]);
    RootPath::checked(program)
        .context(format_args!("others than root can replace {}", program.display()))?;
    let credentials = accounts::credentials(&user.name, user.uid, user.gid)?;
    let mut command = Command::new(program);
    command.args(&argv[1..]).stdin(Stdio::null()).stderr(Stdio::inherit());
    command.env("HOME", &user.dir).envs(["USER", "LOGNAME"].map(|name| (name, &user.name)));
    sys::process::before_exec(&mut command, move || Ok(credentials.switch_permanently()?));
    let output = command.output().context(program.display())?;
    if !output.status.success() {
        bail!("{} fails with {}", program.display(), output.status);
    }
    Ok(output.stdout)
}
