//! Chooses what to record without a terminal: everything except file transfers and passwords.

use crate::{
    host::{
        paths::{self, PathWalk, basename},
        procfs::Process,
    },
    record::recording::RecordedStream,
};

const TRANSFER_WORDS: [&str; 4] = ["scp ", "sftp", "rsync --server", "git-"];
/// How many chunks trigger a check for a transfer. A transfer begins with a greeting from each
/// side, so its program is running by then.
const MAX_TRANSFER_CHECKS: u32 = 16;
/// sudo reads at most this much of a password.
const MAX_PASSWORD_BYTES: usize = 1024;
const MAX_PROMPT_BYTES: usize = 200;

pub enum Keep {
    Count,
    /// Record the chunk, except for this many leading bytes.
    After(usize),
}

pub struct StreamFilter {
    checks_left: u32,
    is_transfer: bool,
    /// How much more of the current line of input may be a password.
    secret_left: usize,
}

pub fn may_be_transfer(command: &[u8]) -> bool {
    let command = String::from_utf8_lossy(command);
    TRANSFER_WORDS.iter().any(|word| command.contains(word))
}

impl StreamFilter {
    /// `command` is what the client asked for.
    pub fn new(command: &[u8]) -> Self {
        Self {
            checks_left: if may_be_transfer(command) { MAX_TRANSFER_CHECKS } else { 0 },
            is_transfer: false,
            secret_left: if feeds_sudo(command) { MAX_PASSWORD_BYTES } else { 0 },
        }
    }

    pub fn classify(&mut self, stream: RecordedStream, bytes: &[u8]) -> Keep {
        if stream != RecordedStream::Stderr {
            if !self.is_transfer && self.checks_left > 0 {
                self.checks_left -= 1;
                self.is_transfer = only_a_transfer_runs();
            }
            if self.is_transfer {
                return Keep::Count;
            }
        }
        if stream != RecordedStream::Stdin {
            if ends_in_a_prompt(bytes) {
                self.secret_left = MAX_PASSWORD_BYTES;
            }
            return Keep::After(0);
        }
        let secret = &bytes[..bytes.len().min(self.secret_left)];
        let line_end = secret.iter().position(|byte| *byte == b'\n');
        self.secret_left = if line_end.is_some() { 0 } else { self.secret_left - secret.len() };
        Keep::After(line_end.map_or(secret.len(), |end| end + 1))
    }
}

/// Whether the command has `sudo -S`, which reads a password that is often sent before any prompt.
fn feeds_sudo(command: &[u8]) -> bool {
    let command = String::from_utf8_lossy(command);
    let words = command.split(|c: char| c.is_whitespace() || "'\";&|(".contains(c));
    let mut after_sudo = words.skip_while(|word| basename(word.as_bytes()) != b"sudo");
    let is_short = |word: &str| word.starts_with('-') && !word.starts_with("--");
    // Ansible writes `-S -n` when it has no password, and sudo then reads none.
    after_sudo.any(|word| word == "--stdin" || (is_short(word) && word.contains('S')))
        && !command.contains("-S -n ")
}

fn ends_in_a_prompt(output: &[u8]) -> bool {
    let end = &output[output.len().saturating_sub(MAX_PROMPT_BYTES)..];
    if !end.trim_ascii_end().ends_with(b":") {
        return false;
    }
    let line = end.rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    let line = String::from_utf8_lossy(line).to_lowercase();
    ["password", "passphrase", "[sudo"].iter().any(|word| line.contains(word))
}

/// Checks the login's running processes rather than the requested command, since the user's
/// start-up files can make that command run anything.
fn only_a_transfer_runs() -> bool {
    let mut found = false;
    for (process, _) in Process::current().descendants() {
        let (Ok(program), Ok(argv)) = (process.link("exe"), process.command_line()) else {
            return false;
        };
        let path = paths::from_bytes(&program);
        let is_system_program =
            PathWalk::new(path).check_only_changeable_by(|owner| owner == 0).is_ok()
                && process.executable_id().is_ok_and(|id| id.is_at(path));
        let option = |wanted: &str| argv.iter().any(|word| word == wanted.as_bytes());
        let called = basename(argv.first().map_or(&[], |word| word));
        let transfers = match basename(&program) {
            b"sftp-server" => true,
            b"scp" => option("-t") || option("-f"),
            b"rsync" => argv.get(1).is_some_and(|word| word == b"--server"),
            name if name.starts_with(b"git") => {
                matches!(called, b"git-upload-pack" | b"git-receive-pack" | b"git-upload-archive")
            }
            _ => false,
        };
        if !is_system_program || !(transfers || basename(&program) == b"sudo") {
            return false;
        }
        found |= transfers;
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hidden(filter: &mut StreamFilter, input: &str) -> usize {
        let Keep::After(count) = filter.classify(RecordedStream::Stdin, input.as_bytes()) else {
            panic!()
        };
        count
    }

    #[test]
    fn one_line_is_hidden_for_sudo_stdin_and_after_a_prompt() {
        for (command, expected) in [
            ("sudo -S id", 3),
            ("sh -c '/usr/bin/sudo -u x -kS sort -n'", 3),
            ("sudo --stdin -s", 3),
            ("sudo -H -S -n -u root sh", 0),
            ("sudo -s", 0),
            ("ls -S", 0),
        ] {
            assert_eq!(
                hidden(&mut StreamFilter::new(command.as_bytes()), "pw\nid\n"),
                expected,
                "{command}"
            );
        }
        let mut filter = StreamFilter::new(b"");
        filter.classify(RecordedStream::Stdout, b"password:\n");
        assert_eq!(hidden(&mut filter, "id\n"), 0);
        filter.classify(RecordedStream::Stderr, b"[sudo] password for x: ");
        assert_eq!(["p", "w\nid", "\n"].map(|input| hidden(&mut filter, input)), [1, 2, 0]);
    }
}
