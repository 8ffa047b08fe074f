//! The facts that an approval is tied to, beyond the command line: the files whose code will run,
//! the variables, and who is asking.

use super::{
    caller::Caller,
    code_sources::as_bytes,
    interpreter_call::{self, InterpreterCall},
    program::Program,
    variables::{NamePatterns, split, stock_sudo_keeps},
};
use base::text::{sanitized, sha256_hex};
use host::{
    accounts,
    paths::{self, FileId, PathWalk},
    person::{self, SshLogin},
    programs::{self, Fact},
    trust,
};
use rpc::proto::{ApprovalFacts, Person};
use std::{os::unix::fs::MetadataExt, path::PathBuf};
use sys::credentials::Credentials;

/// These differ from one login or prompt to the next, so no retry could repeat them.
const OF_THE_LOGIN: NamePatterns = NamePatterns(
    "SSH_CLIENT SSH_CONNECTION SSH_TTY SSH_AUTH_SOCK SSH_USER_AUTH XDG_SESSION_ID XDG_SESSION_TYPE \
    MOTD_SHOWN TMUX TMUX_PANE PWD OLDPWD SHLVL _",
);

pub const NO_PERSON: &str = "no person is known to be behind this login; log in by SSH as yourself";

/// The files whose code an approved command will run.
pub struct ApprovedFiles {
    /// This changes when the program, a script or the working directory is replaced, or when one of
    /// these files is written.
    pub digest: String,
    places: Vec<PathBuf>,
}

impl Program {
    /// Finds the facts that an approval is tied to, and adds the places of its files to the code's.
    pub fn add_approval_facts(
        &mut self,
        caller: &Caller,
        user: &Credentials,
        environment: &[Vec<u8>],
    ) {
        let by_ssh = person::ssh_login();
        // In a namespace of their own, a user can mount over any path after we have looked at it.
        let facts = match caller.thread.shares_namespace("user") {
            Ok(true) => {
                self.approved_files().and_then(|files| Ok((files, requesters(user, &by_ssh)?)))
            }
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
        self.exec.approval_facts = Some(match facts {
            Ok((ApprovedFiles { digest, places }, requesters)) => {
                self.exec.code_places.extend(as_bytes(places));
                ApprovalFacts {
                    obstacle: String::new(),
                    files_digest: digest,
                    requesters,
                    environment,
                    auth_info: by_ssh.map(|login| login.auth_info).unwrap_or_default(),
                }
            }
            Err(obstacle) => ApprovalFacts { obstacle, ..ApprovalFacts::default() },
        });
    }

    /// Fails unless each file is trusted, since an interpreter reads its script after our last check.
    pub fn approved_files(&self) -> Result<ApprovedFiles, String> {
        let cwd = paths::from_bytes(&self.exec.cwd);
        if !cwd.is_absolute() || self.files.iter().any(|file| !file.is_on_host) {
            return Err("the program or the directory has no name on this host".into());
        }
        let loaded = self.files.iter().map(|file| (file.path.clone(), Some(file.id())));
        let scripts = InterpreterCall::of(&self.exec).into_iter().flat_map(|call| call.scripts());
        let scripts = self.reopened.iter().map(Vec::as_slice).chain(scripts);
        let full = |path| cwd.join(paths::from_bytes(path));
        let loads_code =
            loads_code(&self.exec.command) || self.words_of_a_command().any(loads_code);
        let is_code =
            |path: &PathBuf| path.is_file() || (loads_code && path.is_dir() && path != cwd);
        let named = scripts.map(full).chain(self.words_of_a_command().map(full).filter(is_code));
        let (mut states, mut places) = (format!("{:?}", self.cwd), Vec::new());
        for (path, id) in loaded.chain(named.map(|path| (path, None))) {
            let (walk, name) = (PathWalk::new(&path), sanitized(paths::to_bytes(&path)));
            places.extend(
                trust::check(&path, &self.named)
                    .map_err(|why| format!("you could change {name} afterwards, since {why}"))?,
            );
            let file = walk.metadata().filter(|file| file.is_file());
            if id.is_some() && id != file.map(FileId::from) {
                return Err(format!("{name} is being replaced"));
            }
            // Every write and rename sets the change time, and no call can set it back.
            let state =
                file.map(|file| (FileId::from(file), file.size(), file.ctime(), file.ctime_nsec()));
            states += &format!("{state:?}");
        }
        if loads_code {
            places.extend(trust::check(cwd, &self.named).map_err(|why| {
                format!("it can load code from its working directory, and {why}; run it from /")
            })?);
        }
        Ok(ApprovedFiles { digest: sha256_hex(&states), places })
    }

    /// The words in the arguments of a program that runs what they name, as in `env ./job` or
    /// `sh -c ./job`. Any other program has none.
    fn words_of_a_command(&self) -> impl Iterator<Item = &[u8]> {
        let runs_them = programs::is_launcher(&self.exec.command) || loads_code(&self.exec.command);
        interpreter_call::words(if runs_them { &self.exec.args } else { &[] })
    }
}

/// Whether a program may load code from its working directory, or from one that it is given.
fn loads_code(name: &[u8]) -> bool {
    programs::is_interpreter(name) || programs::has(name, Fact::TrustsWorkingDirectory)
}

/// The accounts that are known to be behind the login, and then its own.
fn requesters(user: &Credentials, by_ssh: &Option<SshLogin>) -> Result<Vec<Person>, String> {
    let of_uid = |uid| Person { name: accounts::name_of(uid), uid };
    let by_ssh = by_ssh.as_ref().map(|login| Person { name: login.user.clone(), uid: login.uid });
    let mut people = Vec::from_iter(by_ssh.into_iter().chain(person::login_uid().map(of_uid)));
    if people.is_empty() {
        return Err(NO_PERSON.into());
    }
    people.push(of_uid(user.uid));
    people.dedup();
    Ok(people)
}
