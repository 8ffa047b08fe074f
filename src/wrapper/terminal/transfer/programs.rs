//! Decides whether a login is running a file transfer and nothing else. It goes by the execs that
//! the supervisor saw, since the user's start-up files can make the requested command run anything.

use base::values::AbsolutePath;
use host::{
    paths::{self, FileId, basename},
    procfs::Process,
    programs::{self, Fact},
    trust::{self, Basis},
};
use rpc::{parser::Protocol, proto::Exec};
use std::collections::HashMap;

/// These programs only wait for the command that they start.
const WAITING: &str = "su runuser doas flock timeout rrsync";
const GIT_SERVERS: &str = "git-upload-pack git-receive-pack git-upload-archive";
/// How many chunks after an exec trigger a check for a transfer. A transfer begins with a greeting
/// from each side, so its program is running by then.
const MAX_CHECKS: u32 = 16;
/// A login that has started more processes than this no longer counts as a transfer.
const MAX_PROCESSES: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Transfers(Option<Protocol>),
    /// git's servers start helpers and hooks, which do not end the transfer.
    TransfersWithHelpers,
    Waits,
    Other,
}

pub struct TransferPrograms {
    /// The site's `transfer_programs`.
    configured: Vec<AbsolutePath>,
    /// What each process that made an exec is running, and its start time unless that is `Other`.
    roles: HashMap<Process, (Role, Option<u64>)>,
    has_seen_a_transfer: bool,
    checks_left: u32,
    running: Option<Role>,
}

fn built_in_role(name: &[u8], args: &[Vec<u8>]) -> Role {
    let has_flag = |letter| {
        let options = args.iter().take_while(|arg| *arg != b"--");
        let mut groups = options.filter_map(|arg| arg.strip_prefix(b"-"));
        groups
            .any(|group| group.contains(letter) && group.iter().all(|one| b"dfpqrtv".contains(one)))
    };
    match (name, args.first().map(Vec::as_slice)) {
        (b"sftp-server", _) => Role::Transfers(Some(Protocol::Sftp)),
        (b"scp", _) if has_flag(&b'f') => Role::Transfers(Some(Protocol::ScpSource)),
        (b"scp", _) if has_flag(&b't') => Role::Transfers(Some(Protocol::ScpSink)),
        (b"rsync", Some(b"--server")) | (b"borg", Some(b"serve")) => Role::Transfers(None),
        _ if programs::is_listed(GIT_SERVERS, name) => Role::TransfersWithHelpers,
        _ if programs::is_listed(WAITING, name) || programs::has(name, Fact::Sudo) => Role::Waits,
        _ => Role::Other,
    }
}

/// Whether a command line begins with a transfer program, so that no person reads its messages.
pub fn is_transfer_command(command: &[u8], configured: &[AbsolutePath]) -> bool {
    let words = Vec::from_iter(command.split(u8::is_ascii_whitespace).map(Vec::from));
    let is_transfer = |position: usize| {
        let name = basename(&words[position]);
        name == b"internal-sftp"
            || configured.iter().any(|path| basename(paths::to_bytes(path)) == name)
            || !matches!(built_in_role(name, &words[position + 1..]), Role::Waits | Role::Other)
    };
    let has_launcher = built_in_role(basename(&words[0]), &[]) == Role::Waits;
    (0..words.len().min(if has_launcher { 8 } else { 1 })).any(is_transfer)
}

impl TransferPrograms {
    pub fn new(configured: Vec<AbsolutePath>) -> Self {
        let roles = HashMap::new();
        Self { configured, roles, has_seen_a_transfer: false, checks_left: 0, running: None }
    }

    fn role_of(&self, exec: &Exec) -> Role {
        let name = match basename(&exec.command) {
            name if name.starts_with(b"git") && exec.argv0.starts_with(b"git-") => &exec.argv0[..],
            name => name,
        };
        let path = paths::from_bytes(&exec.command);
        let is_configured =
            |listed: &AbsolutePath| FileId::at(&**listed).is_ok_and(|id| id.is_at(path));
        let role = match built_in_role(name, &exec.args) {
            Role::Other if self.configured.is_empty() => return Role::Other,
            role => role,
        };
        match role {
            Role::Other
                if self.configured.iter().any(is_configured)
                    && trust::check(path, &Basis::NAMED_FOR_ROOT).is_ok() =>
            {
                Role::Transfers(None)
            }
            role if trust::is_system(path) => role,
            _ => Role::Other,
        }
    }

    /// Notes a program that is about to run. Returns its protocol, if its files can be named.
    pub fn note(&mut self, process: Process, exec: &Exec) -> Option<Protocol> {
        // The interpreter that `#!/usr/bin/env` starts has the role of its script.
        if exec.interprets || self.running == Some(Role::TransfersWithHelpers) {
            return None;
        }
        let role = self.role_of(exec);
        self.has_seen_a_transfer |= !matches!(role, Role::Waits | Role::Other);
        (self.running, self.checks_left) = (None, 0);
        if self.roles.len() < MAX_PROCESSES {
            let stat = (role != Role::Other).then(|| process.stat().ok()).flatten();
            self.roles.insert(process, (role, stat.map(|stat| stat.started)));
            self.checks_left = if self.has_seen_a_transfer { MAX_CHECKS } else { 0 };
        }
        if let Role::Transfers(protocol) = role { protocol } else { None }
    }

    /// Call this once for each chunk of input or output.
    pub fn only_a_transfer_runs(&mut self) -> bool {
        if self.running.is_none() && self.checks_left > 0 {
            self.checks_left -= 1;
            self.running = self.find_transfer();
        }
        self.running.is_some()
    }

    fn find_transfer(&self) -> Option<Role> {
        let (mut found, mut parents) = (None, HashMap::new());
        for (process, stat) in Process::current().descendants() {
            let role = match self.roles.get(&process) {
                Some((role, started)) => Some(*role).filter(|_| *started == Some(stat.started))?,
                // A process that has made no exec still runs its parent's program.
                None => *parents.get(&stat.parent)?,
            };
            // For a script, this is the interpreter.
            let program = process.link("exe").ok()?;
            let path = paths::from_bytes(&program);
            if trust::check(path, &Basis::NAMED_FOR_ROOT).is_err()
                || !process.executable_id().is_ok_and(|id| id.is_at(path))
            {
                return None;
            }
            parents.insert(process.0, role);
            found = found.or(Some(role).filter(|role| *role != Role::Waits));
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_a_transfer_by_its_program_and_not_by_a_word_in_it() {
        for (command, expected) in [
            ("/usr/lib/openssh/sftp-server", true),
            ("scp -r -t .", true),
            ("sudo flock /run/lock rsync --server -e.x . a", true),
            ("git-upload-pack 'a.git'", true),
            ("cat /var/log/sftp.log", false),
            ("echo sftp-server", false),
            ("scp -- -t host:", false),
            ("borg list", false),
            ("", false),
        ] {
            assert_eq!(is_transfer_command(command.as_bytes(), &[]), expected, "{command}");
        }
    }
}
