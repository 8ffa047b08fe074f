//! What the wrapper decides by itself: the allowlist, the deny lists and the trusted directories.

use super::{examine::ExecContext, inheritance::ExecDetails, program::Program};
use config::{profile::ExecTraits, wrapper::WrapperConfig};
use host::{
    paths::{self, FileId, PathWalk, naming},
    programs::{self, Fact},
    trust::Basis,
};
use rpc::{
    Source, inquiry,
    proto::{Exec, Verdict},
};
use std::{
    collections::{HashMap, HashSet},
    path::{Path, PathBuf},
};

struct AllowlistEntry {
    path: PathBuf,
    is_builtin: bool,
}

pub struct WrapperLists {
    /// The allowlist's entries, by the command that each resolves to.
    allowed: HashMap<Vec<u8>, AllowlistEntry>,
    /// Where the wrapper and `sessionctl` are.
    own_dir: Option<PathBuf>,
    denied_commands: HashSet<Vec<u8>>,
    denied_files: HashSet<FileId>,
    denied_names: HashSet<Vec<u8>>,
    trusted_dirs: Vec<PathBuf>,
    uid: u32,
}

fn builtin_allowlist(own_dir: Option<&Path>) -> impl Iterator<Item = PathBuf> + use<> {
    let merged = std::fs::read_link("/bin").is_ok();
    let dirs = if merged { &["/usr/bin"][..] } else { &["/usr/bin", "/bin"] };
    // `sudo -i` and `su` start the login shell, which is this program.
    let myself = own_dir.map(|dir| dir.join("session-wrapper"));
    programs::names_with(Fact::Allowlisted)
        .flat_map(|name| dirs.iter().map(move |dir| Path::new(dir).join(name)))
        .chain(myself)
}

impl WrapperLists {
    pub fn new(uid: u32, config: &WrapperConfig, allowlist: Vec<PathBuf>) -> Self {
        let WrapperConfig { profile, trusted_dirs, .. } = config;
        let own_dir = std::env::current_exe().ok().map(|path| path.with_file_name(""));
        let builtin = builtin_allowlist(own_dir.as_deref())
            .filter(|_| config.builtin_allowlist != Some(false));
        let entries = builtin
            .map(|path| AllowlistEntry { path, is_builtin: true })
            .chain(allowlist.into_iter().map(|path| AllowlistEntry { path, is_builtin: false }));
        // Most entries are plain files in /usr/bin, and resolving each would slow the login down.
        let plain_dir = std::fs::canonicalize("/usr/bin").ok();
        let command_of = |AllowlistEntry { path, is_builtin }: &AllowlistEntry| {
            if *is_builtin && path.parent() == plain_dir.as_deref() && !path.is_symlink() {
                paths::to_bytes(path).to_vec()
            } else {
                naming::command_at(path, &PathWalk::new(path))
            }
        };
        let names = profile.deny_basenames.iter().map(|name| name.to_string().into_bytes());
        let mut lists = Self {
            allowed: entries.map(|entry| (command_of(&entry), entry)).collect(),
            own_dir,
            denied_commands: HashSet::new(),
            denied_files: HashSet::new(),
            denied_names: names.clone().collect(),
            trusted_dirs: trusted_dirs.iter().map(|dir| PathWalk::new(dir).resolved).collect(),
            uid,
        };
        // `nc` is a link to `nc.openbsd`, and a denial of the first has to apply to the second.
        let by_name = names.flat_map(|name| naming::system_paths(&name));
        for path in profile.deny_binaries.iter().map(|path| path.to_path_buf()).chain(by_name) {
            let walk = PathWalk::new(&path);
            let command = naming::command_at(&path, &walk);
            // The file is denied under any name, as through a bind mount, unless other tools share
            // it.
            let is_whole_file = |file: &&std::fs::Metadata| {
                command == paths::to_bytes(&walk.resolved)
                    && std::os::unix::fs::MetadataExt::nlink(*file) == 1
            };
            lists.denied_files.extend(walk.metadata().filter(is_whole_file).map(FileId::from));
            lists.denied_commands.insert(command);
        }
        lists
    }

    /// Returns what the profile needs to know about a program, and the lists' denial if there is
    /// one.
    pub fn examine(
        &self,
        program: &mut Program,
        context: &ExecContext,
        details: &ExecDetails,
    ) -> (ExecTraits, Option<Verdict>) {
        let (trusted_dirs_denial, denial) =
            (self.trusted_dirs_denial(program), self.denial(program));
        program.exec.allowlisted = self.allows(program, context) || self.is_inquiry(program);
        self.drop_allowlisted_aliases(&mut program.exec);
        let traits = ExecTraits {
            outside_trusted_dirs: trusted_dirs_denial.is_some(),
            deny_listed: denial.is_some(),
            authenticates: details.authenticates,
            allowlisted: context.parent.delegation.allowlist_counts(&program.exec),
            under_permitted_command: context.parent.permits_as_helper(&program.exec),
            ..ExecTraits::default()
        };
        (traits, trusted_dirs_denial.or(denial))
    }

    /// An entry counts only while the user can neither change the file nor redirect the path.
    fn allows(&self, program: &Program, context: &ExecContext) -> bool {
        let exec = &program.exec;
        let Some(entry) = self.allowed.get(&exec.command) else { return false };
        if exec.as_other {
            let is_a_way_in =
                exec.is_user_chosen && (entry.is_builtin || programs::is_launcher(&exec.command));
            // A link in the user's `PATH` could make a script's `cat FILE` into `sh FILE`.
            let is_redirected = || {
                let path = if program.is_reexec {
                    paths::to_bytes(&entry.path)
                } else {
                    &program.given_path
                };
                program.check_path(path, &Basis::Inferred, context.view).is_err()
            };
            if ((exec.sets_variables() || is_a_way_in) && !exec.in_start_up_file) || is_redirected()
            {
                return false;
            }
        }
        self.is_at(&entry.path, program)
    }

    /// Whether the user asks about their own rules or denials, which no rule can forbid.
    pub fn is_inquiry(&self, program: &Program) -> bool {
        let Exec { command, args, as_other, .. } = &program.exec;
        let name = match paths::basename(command) {
            b"sessionctl" if inquiry::is_for_sessionctl(args) => "sessionctl",
            b"session-wrapper" if inquiry::is_for_the_wrapper(args) => "session-wrapper",
            _ => return false,
        };
        !as_other
            && self.own_dir.as_ref().is_some_and(|dir| self.is_at(&dir.join(name), program))
            && !program.is_reexec
    }

    fn is_at(&self, path: &Path, program: &Program) -> bool {
        let walk = PathWalk::new(path);
        walk.metadata().is_some_and(|file| {
            program.is_reexec || Some(FileId::from(file)) == program.command_file
        }) && walk.check_only_changeable_by(|owner| owner == 0 || owner != self.uid).is_ok()
    }

    /// An allowlisted shell is no reason to deny the script that it runs.
    fn drop_allowlisted_aliases(&self, exec: &mut Exec) {
        exec.aliases.retain(|alias| alias.ask_server || !self.allowed.contains_key(&alias.command));
    }

    fn denial(&self, program: &Program) -> Option<Verdict> {
        let listed = program.files.iter().any(|file| self.denied_files.contains(&file.id()))
            || program.names().any(|command| self.denied_commands.contains(command))
            || program
                .names()
                .chain([&program.given_path[..]])
                .any(|path| self.denied_names.contains(programs::tool_name(path)));
        listed.then(|| Verdict::deny(Source::DenyList, "it is on the deny list"))
    }

    /// Landlock does not see a memfd, nor a program that the loader maps, so this checks too.
    fn trusted_dirs_denial(&self, program: &Program) -> Option<Verdict> {
        let is_inside = |path: &Path| self.trusted_dirs.iter().any(|dir| path.starts_with(dir));
        let outside = self.has_trusted_dirs()
            && !program.files.iter().all(|file| file.is_on_host && is_inside(&file.path));
        outside.then(|| Verdict::deny(Source::TrustedDirs, "it is outside the trusted directories"))
    }

    pub fn has_trusted_dirs(&self) -> bool {
        !self.trusted_dirs.is_empty()
    }
}
