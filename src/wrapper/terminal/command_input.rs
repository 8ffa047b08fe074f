//! Tells which input of a login without a terminal a shell has read as its commands.
//!
//! A shell shares its input with the programs that it starts. It reads no further than the line that
//! it runs, and the kernel counts how much each thread reads. So of what has left the pipe since a
//! program started, the shell has read at most that much, and last.

use command::shell_args::{ShellInput, shell_input};
use host::{paths::FileId, procfs::Process};
use rpc::proto::Exec;
use std::time::Duration;

const MAX_SHELLS: usize = 64;
/// A read is counted a moment after its bytes have left the pipe.
const COUNTED_WITHIN: Duration = Duration::from_micros(200);
const MAX_WAITS: u32 = 50;

/// The shells that take their commands from the input, each with how much it had read when last seen.
#[derive(Default)]
pub struct CommandInput(Vec<(Process, Option<u64>)>);

/// `None` once the shell has ended, and on a kernel that does not count.
fn bytes_read_by(shell: Process) -> Option<u64> {
    let counts = shell.read(&format!("task/{}/io", shell.0)).ok()?;
    let first_line = counts.split(|byte| *byte == b'\n').next()?;
    str::from_utf8(first_line.strip_prefix(b"rchar: ")?).ok()?.parse().ok()
}

impl CommandInput {
    /// Notes a program that is about to run. All that has been read so far must be dealt with.
    pub fn note_exec(&mut self, process: Process, exec: &Exec, input: FileId) {
        self.0.retain(|(shell, _)| *shell != process);
        let reads_commands = matches!(
            shell_input(&exec.command, &exec.args),
            Some(ShellInput::Typed | ShellInput::Script(b"/dev/stdin" | b"/dev/fd/0"))
        );
        if reads_commands && self.0.len() < MAX_SHELLS && input.is_at(process.path("fd/0")) {
            self.0.push((process, bytes_read_by(process)));
        }
    }

    /// Calls `take` for the input that has been read since the last call. Returns it, and how many
    /// of its leading bytes are not commands.
    pub fn divide(&mut self, take: impl FnOnce() -> Vec<u8>) -> (Vec<u8>, usize) {
        let now = Vec::from_iter(self.0.iter().map(|(shell, _)| bytes_read_by(*shell)));
        let input = take();
        let mut by_others = self.read_by_others(input.len());
        for _ in 0..MAX_WAITS {
            let is_running =
                |(shell, _): &(Process, _)| shell.stat().is_ok_and(|stat| stat.is_running());
            if by_others == 0 || !self.0.iter().any(is_running) {
                break;
            }
            std::thread::sleep(COUNTED_WITHIN);
            by_others = self.read_by_others(input.len());
        }
        // The shell reads other things too. What is left of another's line is not its command.
        if by_others > 0 {
            let line_end = input[by_others - 1..].iter().position(|byte| *byte == b'\n');
            by_others = line_end.map_or(input.len(), |end| by_others + end);
        }
        self.0.iter_mut().zip(now).for_each(|((_, read), now)| *read = now);
        self.0.retain(|(shell, read)| read.is_some() || shell.stat().is_ok());
        (input, by_others)
    }

    /// A shell that has ended before the end of its input has read the command that ended it.
    fn read_by_others(&self, length: usize) -> usize {
        let read =
            |(shell, before): &(Process, Option<u64>)| match bytes_read_by(*shell).zip(*before) {
                Some((now, before)) => now.saturating_sub(before) as usize,
                None => length,
            };
        if length == 0 { 0 } else { self.0.iter().map(read).fold(length, usize::saturating_sub) }
    }
}
