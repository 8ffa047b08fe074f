//! Finds the passwords in the input of a login without a terminal, by who reads them.
//!
//! sudo and PAM read a password from a pipe byte by byte, and leave the rest for the command. So
//! what leaves the pipe between the start of such a program and the start of its command, or its
//! exit, is exactly its passwords. Where the reader cannot be seen, the parser process guesses. If
//! that is gone, whatever it would have been asked about counts as a password.

use crate::parser_process::ParserProcess;
use command::sudo::is_stdin_option;
use host::{
    paths::{FileId, basename},
    procfs::Process,
    programs::{self, Fact},
};
use prost::Message;
use rpc::{
    parser::{PasswordGuess, StreamQuestion, stream_question::What},
    proto::Exec,
};
use std::sync::Arc;
use sys::pidfd::PidFd;

/// sudo reads at most this much of a password.
const MAX_PASSWORD_BYTES: usize = 1024;
/// This is enough for sudo's three tries, or for the change of an expired password.
const MAX_LINES: usize = 6;
const MAX_PROMPT_BYTES: usize = 200;

pub struct Passwords {
    pub parser: Option<Arc<ParserProcess>>,
    /// The program that is asking for a password.
    reader: Option<(Process, PidFd)>,
    /// Whether input that nobody reads may be a password, as when sudo was denied or needed none.
    expects_one: bool,
    /// How many more lines are secret, counting the current one.
    lines_left: usize,
    line_bytes: usize,
}

fn asks_for_a_password(exec: &Exec) -> bool {
    match programs::has(&exec.command, Fact::Sudo) {
        true => exec.args.iter().any(|arg| is_stdin_option(arg)),
        false => programs::is_listed("su su-rs passwd", basename(&exec.command)),
    }
}

impl Passwords {
    /// `command` is what the client asked for.
    pub fn new(command: &[u8], parser: Option<Arc<ParserProcess>>) -> Self {
        let mut passwords =
            Self { parser, reader: None, expects_one: true, lines_left: 1, line_bytes: 0 };
        if let Some::<PasswordGuess>(guess) = passwords.ask(What::CommandLine(command.into())) {
            passwords.expects_one = guess.unread_input_may_be_one;
            passwords.lines_left = guess.first_line_may_be_one.into();
        }
        passwords
    }

    fn ask<Answer: Message + Default>(&self, what: What) -> Option<Answer> {
        self.parser.as_ref()?.ask(&StreamQuestion { what: Some(what) }).ok()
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
        if programs::is_named(&exec.command, "ssh")
            && input.is_at(process.path("fd/0"))
            && self.ask(What::SshArguments(exec.args.join(&b' '))).unwrap_or(true)
        {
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
        let end = &output[output.len().saturating_sub(MAX_PROMPT_BYTES)..];
        if self.reader.is_none()
            && end.trim_ascii_end().ends_with(b":")
            && self.ask(What::Output(end.into())).unwrap_or(true)
        {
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

    fn hidden<const N: usize>(passwords: &mut Passwords, inputs: [&str; N]) -> [usize; N] {
        inputs.map(|input| passwords.secret_length(input.as_bytes()))
    }

    #[test]
    fn without_the_parser_the_first_line_and_each_line_after_a_colon_are_hidden() {
        let passwords = &mut Passwords::new(b"cat", None);
        assert_eq!(hidden(passwords, ["p", "w\nid", "\n"]), [1, 2, 0]);
        passwords.note_output(b"done\n");
        assert_eq!(hidden(passwords, ["id\n"]), [0]);
        passwords.note_output(b"Anything: ");
        assert_eq!(hidden(passwords, ["pw\nid\n"]), [3]);
    }

    #[test]
    fn a_line_without_an_end_hides_no_more_than_a_password_can_hold() {
        let long = "x".repeat(2 * MAX_PASSWORD_BYTES);
        assert_eq!(hidden(&mut Passwords::new(b"", None), [&long]), [MAX_PASSWORD_BYTES]);
    }
}
