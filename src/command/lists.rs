//! What the wrapper decides by itself: the allowlist, the deny lists and the trusted directories.

use super::{program::Program, route::Traits};
use crate::{
    config::wrapper::WrapperConfig,
    host::paths::{self, FileId, Walk, naming},
    rpc::{
        Source,
        proto::{Exec, Verdict},
    },
};
use std::{
    collections::{HashMap, HashSet},
    path::{Path, PathBuf},
};

/// The shell's plumbing, and what a stock Debian or Ubuntu login runs before its first prompt.
const BUILTIN: &str = "bash sh dash env id groups uname which tty stty \
    dircolors tput lesspipe basename dirname locale locale-check mesg run-parts clear_console";

pub struct Lists {
    /// The path that was listed, by the command that it stands for.
    allowed: HashMap<Vec<u8>, PathBuf>,
    denied_commands: HashSet<Vec<u8>>,
    denied_files: HashSet<FileId>,
    denied_names: HashSet<Vec<u8>>,
    trusted_dirs: Vec<PathBuf>,
    uid: u32,
}

fn builtin_allowlist() -> impl Iterator<Item = PathBuf> {
    let merged = std::fs::read_link("/bin").is_ok();
    let dirs = if merged { &["/usr/bin"][..] } else { &["/usr/bin", "/bin"] };
    // `sudo -i` and `su` start the login shell, which is this program.
    let myself = std::env::current_exe().ok().map(|path| path.with_file_name("session-wrapper"));
    BUILTIN
        .split(' ')
        .flat_map(|name| dirs.iter().map(move |dir| Path::new(dir).join(name)))
        .chain(myself)
}

impl Lists {
    pub fn new(uid: u32, config: &WrapperConfig, mut allowlist: Vec<PathBuf>) -> Self {
        let WrapperConfig { profile, trusted_dirs, .. } = config;
        if config.builtin_allowlist != Some(false) {
            allowlist.extend(builtin_allowlist());
        }
        let mut lists = Self {
            allowed: allowlist
                .into_iter()
                .map(|path| (naming::command_at(&path, &Walk::new(&path)), path))
                .collect(),
            denied_commands: HashSet::new(),
            denied_files: HashSet::new(),
            denied_names: profile
                .deny_basenames
                .iter()
                .map(|name| name.to_string().into())
                .collect(),
            trusted_dirs: trusted_dirs.iter().map(|dir| Walk::new(dir).resolved).collect(),
            uid,
        };
        // `nc` is a link to `nc.openbsd`, and a denial of the one has to hold for the other.
        let by_name = profile
            .deny_basenames
            .iter()
            .flat_map(|name| naming::SYSTEM_DIRS.map(|dir| Path::new(dir).join(name.to_string())));
        for path in profile.deny_binaries.iter().map(|path| path.to_path_buf()).chain(by_name) {
            let walk = Walk::new(&path);
            let command = naming::command_at(&path, &walk);
            // The file itself, under whatever name it is mounted, unless other tools share it.
            let is_whole_file = |file: &&std::fs::Metadata| {
                command == paths::to_bytes(&walk.resolved)
                    && std::os::unix::fs::MetadataExt::nlink(*file) == 1
            };
            lists.denied_files.extend(walk.found().filter(is_whole_file).map(FileId::from));
            lists.denied_commands.insert(command);
        }
        lists
    }

    /// What the lists say of a program, and their denial if they have one.
    pub fn examine(&self, program: &Program) -> (Traits, Option<Verdict>) {
        let (trespass, denial) = (self.trespass(program), self.denial(program));
        let traits = Traits {
            outside_trusted_dirs: trespass.is_some(),
            deny_listed: denial.is_some(),
            allowlisted: self.allows(program),
            ..Traits::default()
        };
        (traits, trespass.or(denial))
    }

    /// An entry counts only while the user can neither change the file nor redirect the path.
    fn allows(&self, program: &Program) -> bool {
        self.allowed.get(&program.exec.command).is_some_and(|path| {
            let walk = Walk::new(path);
            walk.found().is_some_and(|file| FileId::from(file) == program.judged)
                && walk.check_control(|owner| owner == 0 || owner != self.uid).is_ok()
        })
    }

    /// An allowlisted shell is no reason to deny the script that it runs.
    pub fn drop_allowlisted_aliases(&self, exec: &mut Exec) {
        exec.aliases.retain(|alias| alias.ask_server || !self.allowed.contains_key(&alias.command));
    }

    fn denial(&self, program: &Program) -> Option<Verdict> {
        let listed = program.files.iter().any(|file| self.denied_files.contains(&file.id()))
            || program.names().any(|command| self.denied_commands.contains(command))
            || program
                .names()
                .chain([&program.spelled[..]])
                .any(|path| self.denied_names.contains(naming::tool(path)));
        listed.then(|| Verdict::deny(Source::DenyList, "it is on the deny list"))
    }

    /// Landlock knows nothing of a memfd, nor of what the loader maps.
    fn trespass(&self, program: &Program) -> Option<Verdict> {
        let is_inside = |path: &Path| self.trusted_dirs.iter().any(|dir| path.starts_with(dir));
        let outside = self.has_boundary()
            && !program.files.iter().all(|file| file.named && is_inside(&file.path));
        outside.then(|| Verdict::deny(Source::TrustedDirs, "it is outside the trusted directories"))
    }

    pub fn has_boundary(&self) -> bool {
        !self.trusted_dirs.is_empty()
    }
}
