//! Finds the passwords in the input of a login without a terminal, by who reads them.
//!
//! sudo and PAM read a password from a pipe byte by byte, and leave the rest for the command. So
//! what leaves the pipe between the start of such a program and the start of its command, or its
//! exit, is exactly its passwords.

use crate::{
    host::{
        paths::{FileId, basename},
        procfs::Process,
    },
    programs::{self, Fact},
    rpc::proto::Exec,
    sys::pidfd::PidFd,
};

/// sudo reads at most this much of a password.
const MAX_PASSWORD_BYTES: usize = 1024;
/// This is enough for sudo's three tries, or for the change of an expired password.
const MAX_LINES: usize = 6;
const MAX_PROMPT_BYTES: usize = 200;

pub struct Passwords {
    /// The program that is asking for a password.
    reader: Option<(Process, PidFd)>,
    /// Whether input that nobody reads may be a password, as when sudo was denied or needed none.
    expects_one: bool,
    /// How many more lines are secret, counting the current one.
    lines_left: usize,
    line_bytes: usize,
}

fn is_stdin_option(word: &[u8]) -> bool {
    match word.strip_prefix(b"--") {
        Some(name) => name.len() >= 2 && b"stdin".starts_with(name),
        None => word.starts_with(b"-") && word.contains(&b'S'),
    }
}

fn words(command: &[u8]) -> impl Iterator<Item = &[u8]> {
    command.split(|byte| byte.is_ascii_whitespace() || b"'\";&|(".contains(byte))
}

fn asks_for_a_password(exec: &Exec) -> bool {
    match programs::has(&exec.command, Fact::Sudo) {
        true => exec.args.iter().any(|arg| is_stdin_option(arg)),
        false => programs::is_listed("su su-rs passwd", basename(&exec.command)),
    }
}

/// Whether ssh runs `sudo -S` on another host, where it cannot be seen how much sudo reads.
fn relays_a_password(exec: &Exec) -> bool {
    let remote = exec.args.iter().flat_map(|arg| words(arg));
    programs::is_named(&exec.command, "ssh")
        && remote.skip_while(|word| basename(word) != b"sudo").any(is_stdin_option)
}

/// Whether the shell line pipes into `sudo -S` or `su` what may have come from the login's input, as
/// in `cat | sudo -S` or `read p; echo $p | sudo -S`. That is read before sudo is known to run.
fn pipes_input_to_a_password_reader(line: &[u8]) -> bool {
    let stages = Vec::from_iter(line.split(|byte| *byte == b'|'));
    let is_separator = |byte: &u8| b";&\n".contains(byte);
    stages.windows(2).any(|pair| {
        let writer = pair[0].rsplit(is_separator).next().unwrap_or_default();
        let reader = pair[1].split(is_separator).next().unwrap_or_default();
        let program = |stage| words(stage).find(|word| !word.is_empty()).map(basename);
        let is_literal = !writer.iter().any(|byte| b"$`".contains(byte))
            && program(writer).is_none_or(|name| programs::is_listed("echo printf", name));
        let reads_a_password = match program(reader) {
            Some(b"sudo") => words(reader).any(is_stdin_option),
            other => other == Some(b"su"),
        };
        reads_a_password && !is_literal
    })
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

impl Passwords {
    /// `command` is what the client asked for.
    pub fn new(command: &[u8]) -> Self {
        let expects_one =
            words(command).any(|word| programs::is_listed("sudo su passwd", basename(word)));
        let lines_left = pipes_input_to_a_password_reader(command).into();
        Self { reader: None, expects_one, lines_left, line_bytes: 0 }
    }

    fn hide_lines(&mut self, count: usize) {
        (self.lines_left, self.line_bytes) = (count, 0);
    }

    /// Notes a program that is about to run. All that has been read so far must be dealt with.
    pub fn note_exec(&mut self, process: Process, exec: &Exec, input: FileId) {
        if let Some((reader, _)) = self.reader
            && !programs::has(&exec.command, Fact::PamHelper)
            && process.self_and_ancestors().any(|(ancestor, _)| ancestor == reader)
        {
            self.end_reader();
        }
        if relays_a_password(exec) && input.is_at(process.path("fd/0")) {
            self.hide_lines(1);
        }
        if asks_for_a_password(exec)
            && input.is_at(process.path("fd/0"))
            && let Ok(handle) = PidFd::open(process.0)
        {
            (self.reader, self.expects_one) = (Some((process, handle)), true);
            self.hide_lines(MAX_LINES);
        }
    }

    /// If so, call `end_reader` once all that has been read so far is dealt with.
    pub fn reader_has_exited(&self) -> bool {
        self.reader.as_ref().is_some_and(|(_, handle)| !handle.is_alive())
    }

    pub fn end_reader(&mut self) {
        self.reader = None;
        self.hide_lines(0);
    }

    /// A program that is not known to read passwords is recognized by an English prompt.
    pub fn note_output(&mut self, output: &[u8]) {
        if self.reader.is_none() && ends_in_a_prompt(output) {
            self.hide_lines(1);
        }
    }

    /// Notes that the remaining input will never be read.
    pub fn note_end(&mut self) {
        if self.expects_one {
            self.hide_lines(MAX_LINES);
        }
    }

    /// Returns how many of the leading bytes of `input` are secret.
    pub fn secret_length(&mut self, input: &[u8]) -> usize {
        let mut length = 0;
        while self.lines_left > 0 && length < input.len() {
            self.line_bytes += 1;
            if input[length] == b'\n' || self.line_bytes == MAX_PASSWORD_BYTES {
                self.hide_lines(self.lines_left - 1);
            }
            length += 1;
        }
        length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_is_hidden_if_it_may_be_piped_to_sudo() {
        for (line, is_hidden) in [
            ("cat | sudo -S id", true),
            ("cd /; head -n 1|/usr/bin/sudo -kS id", true),
            ("read -r p; echo \"$p\" | sudo --stdin id", true),
            ("cat | su -c id", true),
            ("echo word | sudo -S id; cat >file", false),
            ("cat | sudo tee f; ls -S f", false),
            ("cat || sudo -S id", false),
            ("cat | sort -S 1M", false),
        ] {
            let hidden = Passwords::new(line.as_bytes()).secret_length(b"pw\nrest\n");
            assert_eq!(hidden, if is_hidden { 3 } else { 0 }, "{line}");
        }
    }

    #[test]
    fn one_line_is_hidden_after_a_prompt() {
        let mut passwords = Passwords::new(b"");
        passwords.note_output(b"password:\n");
        assert_eq!(passwords.secret_length(b"id\n"), 0);
        passwords.note_output(b"Enter password: ");
        assert_eq!(
            ["p", "w\nid", "\n"].map(|input| passwords.secret_length(input.as_bytes())),
            [1, 2, 0]
        );
    }
}
