//! Records the streams that are not a terminal: everything except file transfers and passwords, and
//! under `recording = "output"`, except input that is not a shell's commands.
//!
//! Input is recorded once the login has read it, since only then is it known who read it. That is
//! checked before each exec and each chunk of output, and every 50 ms while input is waiting.

use super::{
    buffer::{RecordingBuffer, Stop},
    command_input::CommandInput,
    input_pipe::InputPipe,
    passwords::Passwords,
    transfer::{FileLog, Observed, TransferPrograms},
};
use base::sync::Waitable;
use config::recording::Recording;
use host::procfs::Process;
use rpc::{
    parser::Side,
    proto::Exec,
    recording::{Frame, RecordedStream},
};
use std::{collections::VecDeque, sync::Arc, time::Duration};

const CHECK_INTERVAL: Duration = Duration::from_millis(50);
const MAX_FRAME_BYTES: usize = 64 << 10;

pub struct StreamRecorder(Waitable<State>);

struct State {
    buffer: Arc<RecordingBuffer>,
    input: Option<Arc<InputPipe>>,
    /// The input that is not recorded yet. It is no more than the pipe holds, and one chunk.
    unread: VecDeque<u8>,
    /// How much input came before `unread`.
    position: u64,
    passwords: Passwords,
    /// Absent if all input is recorded.
    commands: Option<CommandInput>,
    programs: TransferPrograms,
    files: FileLog,
}

impl StreamRecorder {
    pub fn new(
        buffer: Arc<RecordingBuffer>,
        input: Option<Arc<InputPipe>>,
        passwords: Passwords,
        programs: TransferPrograms,
        files: FileLog,
        mode: Recording,
    ) -> Self {
        let unread = VecDeque::new();
        Self(Waitable::new(State {
            buffer,
            input,
            unread,
            position: 0,
            passwords,
            commands: (mode != Recording::All).then(CommandInput::default),
            programs,
            files,
        }))
    }

    /// Call this before the chunk is passed on.
    pub fn record(&self, stream: RecordedStream, bytes: &[u8]) -> Result<(), Stop> {
        let mut state = self.0.lock();
        let was_idle = state.unread.is_empty();
        let recorded = state.record(stream, bytes);
        if was_idle && !state.unread.is_empty() {
            drop(state);
            self.0.change(|_| ());
        }
        recorded
    }

    /// Call this before the program's first instruction.
    pub fn note_exec(&self, process: Process, exec: &Exec) {
        let protocol = self.0.lock().programs.note(process, exec);
        let server = protocol.map(|protocol| Observed::new(process, exec, protocol));
        let state = &mut *self.0.lock();
        let _ = state.record_read_input();
        let Some(input) = &state.input else { return };
        state.passwords.note_exec(process, exec, input.id);
        state.commands.iter_mut().for_each(|commands| commands.note_exec(process, exec, input.id));
        if let Some(server) = server {
            state.files.begin(server, state.unread.make_contiguous());
        }
    }

    /// The main loop of the thread that records input which causes neither an exec nor output.
    pub fn watch_input(&self) -> ! {
        loop {
            drop(self.0.wait_until(|state| !state.unread.is_empty()));
            std::thread::sleep(CHECK_INTERVAL);
            let _ = self.0.lock().record_read_input();
        }
    }

    /// Whether the end of the input has to wait. A shell would exit on it, and who has read the last
    /// of the input could then not be told.
    pub fn holds_end_of_input(&self) -> bool {
        let state = &mut *self.0.lock();
        state.commands.is_some() && state.record_read_input().is_ok() && !state.unread.is_empty()
    }

    /// Background jobs can stay for weeks, and do not need the parser process.
    pub fn shell_has_ended(&self) {
        let state = &mut *self.0.lock();
        state.files.release_parser();
        state.passwords.parser = None;
    }

    /// Call this once the login has no process left.
    pub fn finish(&self) {
        let state = &mut *self.0.lock();
        let _ = state.record_read_input();
        state.passwords.note_end();
        let _ = state.record_unread_input();
        state.files.finish();
    }
}

impl State {
    fn record(&mut self, stream: RecordedStream, bytes: &[u8]) -> Result<(), Stop> {
        self.record_read_input()?;
        let is_input = stream == RecordedStream::Stdin;
        if stream != RecordedStream::Stderr {
            self.files.feed(if is_input { Side::Client } else { Side::Server }, bytes);
            // A transfer whose files cannot be named is recorded in full.
            if !self.files.has_failed() && self.programs.only_a_transfer_runs() {
                if is_input {
                    self.record_unread_input()?;
                    self.position += bytes.len() as u64;
                }
                return self.buffer.count(stream, bytes.len());
            }
        }
        if is_input {
            self.unread.extend(bytes);
            return Ok(());
        }
        // Input that was sent before the prompt came is no answer to it.
        if self.unread.is_empty() {
            self.passwords.note_output(bytes);
        }
        self.buffer.keep(&Frame::Data(stream, bytes.into()))
    }

    fn record_read_input(&mut self) -> Result<(), Stop> {
        let reader_has_exited = self.passwords.reader_has_exited();
        let Self { input, unread, position, commands, .. } = self;
        let waiting = unread.len() as u64;
        let bytes_read = || {
            let pipe = input.as_ref().filter(|_| waiting > 0);
            pipe.map_or(0, |pipe| pipe.bytes_read().saturating_sub(*position)).min(waiting) as usize
        };
        let (length, left_out) = match commands {
            Some(commands) => commands.divide(unread.make_contiguous(), bytes_read),
            None => (bytes_read(), 0),
        };
        let read = Vec::from_iter(unread.drain(..length));
        self.record_input(&read, left_out)?;
        if reader_has_exited {
            self.passwords.end_reader();
        }
        Ok(())
    }

    fn record_unread_input(&mut self) -> Result<(), Stop> {
        let input = Vec::from(std::mem::take(&mut self.unread));
        self.record_input(&input, if self.commands.is_some() { input.len() } else { 0 })
    }

    /// Only counts the first `left_out` bytes, and any passwords.
    fn record_input(&mut self, input: &[u8], left_out: usize) -> Result<(), Stop> {
        self.position += input.len() as u64;
        let (secret, open) = input.split_at(self.passwords.secret_length(input).max(left_out));
        if !secret.is_empty() {
            self.buffer.keep(&Frame::Hidden { bytes: secret.len() as u64 })?;
        }
        let keep = |part: &[u8]| self.buffer.keep(&Frame::Data(RecordedStream::Stdin, part.into()));
        open.chunks(MAX_FRAME_BYTES).try_for_each(keep)
    }
}
