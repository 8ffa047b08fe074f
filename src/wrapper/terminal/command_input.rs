//! Tells which input of a login without a terminal a shell has read as its commands.
//!
//! While a shell runs alone, all that is read is its own. Otherwise it shares its input with the
//! programs that it starts. It reads no further than the line that it runs, and the kernel counts how
//! much each thread reads. So of what has left the pipe since a program started, the shell has read
//! at most that much, and last. Input whose reader cannot be told is not a command.

use command::shell_args::{ShellInput, shell_input};
use host::{paths::FileId, procfs::Process, programs::tool_name};
use rpc::proto::Exec;
use std::time::Duration;

const MAX_SHELLS: usize = 64;
const MAX_PROGRAMS: usize = 64;
/// A read is counted a moment after its bytes have left the pipe.
const COUNTED_WITHIN: Duration = Duration::from_micros(200);
const MAX_WAITS_AT_REST: u32 = 50;
const MAX_WAITS: u32 = 1000;

#[derive(Default)]
pub struct CommandInput {
    /// The shells that take their commands from the input.
    shells: Vec<Shell>,
    /// The programs that have started since the newest of those, and that ran when last seen.
    programs: Vec<Process>,
}

struct Shell {
    process: Process,
    /// Its reads then tell its input from the files that it reads in blocks.
    reads_single_bytes: bool,
    last_count: Option<usize>,
}

impl Shell {
    /// At most how much input it has read. `None` once it has ended, or if the kernel does not count.
    fn count(&self) -> Option<usize> {
        let counts = self.process.read(&format!("task/{}/io", self.process.0)).ok()?;
        let label = if self.reads_single_bytes { "syscr: " } else { "rchar: " };
        str::from_utf8(&counts)
            .ok()?
            .lines()
            .find_map(|line| line.strip_prefix(label))?
            .parse()
            .ok()
    }
}

fn is_alive(process: Process) -> bool {
    process.stat().is_ok_and(|stat| !stat.has_exited())
}

/// To authorization an interactive shell is one whatever its other arguments are, but not here.
fn reads_commands(Exec { command, args, .. }: &Exec) -> bool {
    let is_letters = |arg: &&Vec<u8>| arg.starts_with(b"-") && !arg.starts_with(b"--");
    let options = || args.iter().take_while(|arg| *arg != b"--").filter(is_letters);
    let without_i = |arg: &Vec<u8>| match is_letters(&arg) {
        true => arg.iter().map(|letter| if *letter == b'i' { b'l' } else { *letter }).collect(),
        false => arg.clone(),
    };
    !options().any(|letters| letters.contains(&b'c'))
        && matches!(
            shell_input(command, &Vec::from_iter(args.iter().map(without_i))),
            Some(
                ShellInput::Typed
                    | ShellInput::Script(b"/dev/stdin" | b"/dev/fd/0" | b"/proc/self/fd/0")
            )
        )
}

/// Where a last line begins that would end a shell, and with it the count of its reads.
pub fn start_of_exit(input: &[u8]) -> Option<usize> {
    let lines = input.trim_ascii_end();
    let start = lines.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
    let line = lines[start..].trim_ascii_start();
    (line.starts_with(b"exit") || line.starts_with(b"logout")).then_some(start)
}

impl CommandInput {
    /// Notes a program that is about to run. All that has been read so far must be dealt with.
    pub fn note_exec(&mut self, process: Process, exec: &Exec, input: FileId) {
        self.shells.retain(|shell| shell.process != process);
        if self.shells.len() < MAX_SHELLS
            && reads_commands(exec)
            && input.is_at(process.path("fd/0"))
        {
            let reads_single_bytes =
                matches!(tool_name(&exec.command), b"bash" | b"rbash" | b"zsh");
            let shell = Shell { process, reads_single_bytes, last_count: None };
            self.shells.push(Shell { last_count: shell.count(), ..shell });
            // Those that are left, such as sudo, wait for it.
            self.programs.clear();
        } else if !self.shells.is_empty() && self.programs.len() < MAX_PROGRAMS {
            self.programs.push(process);
        }
    }

    /// `bytes_read` says how much of `input` has left the pipe. Returns that, and how many of those
    /// bytes, from the first on, are not commands.
    pub fn divide(&mut self, input: &[u8], bytes_read: impl Fn() -> usize) -> (usize, usize) {
        let is_alone = !self.shells.is_empty() && self.programs.is_empty();
        self.programs.retain(|program| is_alive(*program));
        let alive = Vec::from_iter(self.shells.iter().map(|shell| is_alive(shell.process)));
        let (mut waits, mut waits_at_rest) = (0, 0);
        let (counts, length, by_others) = loop {
            let (counts, length) = (self.counts(), bytes_read());
            let read = |(shell, now): (&Shell, &Option<usize>)| {
                Some((*now)?.saturating_sub(shell.last_count?))
            };
            let by_shells = self.shells.iter().zip(&counts).filter_map(read);
            let by_others =
                if is_alone { 0 } else { by_shells.fold(length, usize::saturating_sub) };
            if by_others == 0 {
                break (counts, length, 0);
            }
            // The two numbers fit together only if no shell was in the middle of reading.
            let is_running =
                |shell: &Shell| shell.process.stat().is_ok_and(|stat| stat.is_running());
            let (is_any_running, is_at_rest) =
                (self.shells.iter().any(is_running), self.counts() == counts);
            (waits, waits_at_rest) = (waits + 1, if is_at_rest { waits_at_rest + 1 } else { 0 });
            if (is_at_rest && !is_any_running)
                || waits_at_rest > MAX_WAITS_AT_REST
                || waits > MAX_WAITS
            {
                break (counts, length, by_others);
            }
            std::thread::sleep(COUNTED_WITHIN);
        };
        self.shells.iter_mut().zip(counts).for_each(|(shell, count)| shell.last_count = count);
        let mut alive = alive.into_iter();
        self.shells.retain(|_| alive.next() == Some(true));
        // The shell reads other things too. What is left of another's line is not its command.
        let Some(last) = by_others.checked_sub(1) else { return (length, 0) };
        let line_end = input[last..length].iter().position(|byte| *byte == b'\n');
        (length, line_end.map_or(length, |end| last + end + 1))
    }

    fn counts(&self) -> Vec<Option<usize>> {
        self.shells.iter().map(Shell::count).collect()
    }
}
