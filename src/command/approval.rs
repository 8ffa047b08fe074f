//! The facts that an approval is tied to, beyond the command line: the files whose code will run,
//! the variables, and who is asking.

use super::{
    caller::Caller,
    program::Program,
    shell_args::{self, ShellInput},
    variables::{NamePatterns, split, stock_sudo_keeps},
};
use crate::{
    base::text::{sanitized, sha256_hex},
    host::{
        accounts,
        paths::{self, FileId, PathWalk},
        person,
    },
    programs,
    rpc::proto::{ApprovalFacts, Person},
    sys::credentials::Credentials,
};
use std::{os::unix::fs::MetadataExt, path::PathBuf};

/// These differ from one login or prompt to the next, so no retry could repeat them.
static OF_THE_LOGIN: NamePatterns = NamePatterns::of(
    "SSH_CLIENT SSH_CONNECTION SSH_TTY SSH_AUTH_SOCK SSH_USER_AUTH XDG_SESSION_ID XDG_SESSION_TYPE \
    MOTD_SHOWN TMUX TMUX_PANE PWD OLDPWD SHLVL _",
);

impl Program {
    pub fn approval_facts(
        &self,
        caller: &Caller,
        user: &Credentials,
        environment: &[Vec<u8>],
    ) -> ApprovalFacts {
        // In a namespace of their own, a user can mount over any path after we have looked at it.
        let facts = match caller.thread.shares_namespace("user") {
            Ok(true) => self.files_digest(user).and_then(|digest| Ok((digest, requesters(user)?))),
            _ => Err("it would run in another user namespace".into()),
        };
        let matters = |entry: &&Vec<u8>| {
            let (name, value) = split(entry);
            // For another user's command, `exec.env` already has all that the user set.
            !self.exec.as_other && !OF_THE_LOGIN.matches(name) && !stock_sudo_keeps(name, value)
        };
        let mut environment = Vec::from_iter(environment.iter().filter(matters).cloned());
        // The sort is stable, since the first of two entries with one name is the one that counts.
        environment.sort_by(|a, b| split(a).0.cmp(split(b).0));
        match facts {
            Ok((files_digest, requesters)) => {
                ApprovalFacts { obstacle: String::new(), files_digest, requesters, environment }
            }
            Err(obstacle) => ApprovalFacts { obstacle, ..ApprovalFacts::default() },
        }
    }

    /// A digest that changes when the program, a script or the working directory is replaced, or
    /// when one of these files is written. It fails if the user could do that to a file, since an
    /// interpreter reads its script after our last check.
    pub fn files_digest(&self, user: &Credentials) -> Result<String, String> {
        let cwd = paths::from_bytes(&self.exec.cwd);
        if !cwd.is_absolute() || self.files.iter().any(|file| !file.is_on_host) {
            return Err("the program or the directory has no name on this host".into());
        }
        let loaded = self.files.iter().map(|file| (file.path.clone(), Some(file.id())));
        let reopened = self.reopened.iter().map(|path| cwd.join(paths::from_bytes(path)));
        let mut states = format!("{:?}", self.cwd);
        let named = reopened.chain(self.script_arguments()).chain(self.files_in_arguments());
        for (path, id) in loaded.chain(named.map(|path| (path, None))) {
            let (walk, name) = (PathWalk::new(&path), sanitized(paths::to_bytes(&path)));
            walk.check_user_cannot_change(user).map_err(|why| {
                format!("you could change {name} afterwards, since {}", why.message)
            })?;
            let file = walk.metadata().filter(|file| file.is_file());
            if id.is_some() && id != file.map(FileId::from) {
                return Err(format!("{name} is being replaced"));
            }
            // Every write and rename sets the change time, and no call can set it back.
            let state =
                file.map(|file| (FileId::from(file), file.size(), file.ctime(), file.ctime_nsec()));
            states += &format!("{state:?}");
        }
        Ok(sha256_hex(&states))
    }

    /// For a program that runs code which its arguments name, as in `env ./job` or `sh -c ./job`:
    /// every file that any word in them names, also behind an option's letter.
    fn files_in_arguments(&self) -> Vec<PathBuf> {
        let (command, cwd) = (&self.exec.command, paths::from_bytes(&self.exec.cwd));
        if ![programs::is_launcher, programs::is_shell, programs::is_interpreter]
            .iter()
            .any(|is| is(command))
        {
            return Vec::new();
        }
        let is_separator = |byte: &u8| byte.is_ascii_whitespace() || b"=;&|()<>`'\"".contains(byte);
        let words = self.exec.args.iter().flat_map(|arg| arg.split(is_separator).chain([&arg[..]]));
        let names = words.flat_map(|word| {
            let letters = word.strip_prefix(b"-").map_or(0, |rest| {
                1 + rest.iter().take(8).take_while(|byte| byte.is_ascii_alphabetic()).count()
            });
            (0..=letters).map(move |start| &word[start..])
        });
        names.map(|name| cwd.join(paths::from_bytes(name))).filter(|path| path.is_file()).collect()
    }

    /// The paths that may be the script in a command such as `sh SCRIPT`. Where the options are not
    /// understood, these are the first argument that names a file, and those that could come to
    /// name one before it.
    fn script_arguments(&self) -> Vec<PathBuf> {
        let (exec, cwd) = (&self.exec, paths::from_bytes(&self.exec.cwd));
        let in_cwd = |word: &[u8]| cwd.join(paths::from_bytes(word));
        match shell_args::shell_input(&exec.command, &exec.args) {
            Some(ShellInput::Script(path)) => vec![in_cwd(path)],
            Some(ShellInput::Typed) | None if programs::is_interpreter(&exec.command) => {
                let operands = exec.args.iter().filter(|word| !word.starts_with(b"-"));
                let mut found = Vec::from_iter(operands.map(|word| in_cwd(word)));
                let first_file = found.iter().position(|path| path.is_file());
                found.truncate(first_file.map_or(usize::MAX, |position| position + 1));
                found
            }
            _ => Vec::new(),
        }
    }
}

/// The login's account, and the people who are known to be behind the login.
fn requesters(user: &Credentials) -> Result<Vec<Person>, String> {
    let of_uid = |uid| Person { name: accounts::name_of(uid), uid };
    let by_ssh = person::ssh_login().map(|login| Person { name: login.user, uid: login.uid });
    let mut people = Vec::from_iter(by_ssh.into_iter().chain(person::login_uid().map(of_uid)));
    if people.is_empty() {
        return Err("no person is known to be behind this login; log in by SSH as yourself".into());
    }
    people.push(of_uid(user.uid));
    people.dedup();
    Ok(people)
}
