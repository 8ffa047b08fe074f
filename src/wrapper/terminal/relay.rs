//! Starts and stops the threads that relay and record a login's streams.

use super::{
    Endpoints, RecordingOptions,
    buffer::{BufferState, Delivery, RecordingBuffer},
    copier::{Copier, CopierControl, CopierStage, Direction},
    endpoints::{Pipe, Terminal},
    input_pipe::InputPipe,
    keyboard::Keyboard,
    passwords::Passwords,
    stream_recorder::StreamRecorder,
    transfer::{FileLog, TransferPrograms, is_transfer_command},
    uploader::{Uploader, note_gap},
    utmp,
    window_size::WindowSize,
};
use base::{
    error::{Context, Result},
    sync,
    text::sanitized,
    values::AbsolutePath,
};
use config::{
    recording::{Recording, RecordingFailure},
    wrapper_flags::PROGRAM,
};
use host::root_files::terminal_name;
use nix::{
    poll::PollFlags,
    sys::{
        signal::Signal,
        signalfd::{SfdFlags, SignalFd},
        termios::{SetArg, tcgetattr, tcsetattr},
    },
    unistd,
};
use rpc::{
    Client,
    recording::{Frame, RecordedStream, RecordingHeader},
};
use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    sync::Arc,
    time::{Duration, Instant},
};
use sys::{credentials::Credentials, descriptor::ready};

/// How long a login that is being killed waits for a client that reads no output.
const ENDING_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Relay {
    buffer: Arc<RecordingBuffer>,
    client: Arc<Client>,
    copiers: Vec<(RecordedStream, Arc<CopierControl>)>,
    /// Set if any stream is not a terminal. It has to be told about each exec.
    pub streams: Option<Arc<StreamRecorder>>,
}

impl Relay {
    /// Starts recording.
    pub fn start(
        endpoints: Endpoints,
        client: Arc<Client>,
        user: &Credentials,
        term: String,
        transfer_programs: &[AbsolutePath],
    ) -> Result<Self> {
        let Endpoints { mut options, terminal, pipes, stream_parser, .. } = endpoints;
        let login = client.login();
        let header = RecordingHeader {
            session: login.session,
            user: if login.person.is_empty() { login.user } else { login.person },
            mode: options.mode.to_string(),
            terminal: terminal.is_some().then_some(term),
        };
        let buffer = Arc::new(RecordingBuffer::new(header, options.on_failure));
        let mut uploader =
            Uploader::new(buffer.clone(), client.clone(), options.continues_as_rescue)?;
        if options.on_failure == RecordingFailure::End {
            uploader.begin()?;
        }
        // Under a forced command, only `claimed_command` has what the client asked for.
        let requested = if login.claimed_command.is_empty() {
            &login.original_command
        } else {
            &login.claimed_command
        };
        // A program may be reading a command's output, and the notice would upset it.
        if !requested.is_empty()
            && (!options.notice_for_commands || is_transfer_command(requested, transfer_programs))
        {
            options.notice.clear();
        }
        // sshd runs ~/.ssh/rc with the terminal as output only. The login after it shows the
        // notice.
        let shows_notice = terminal.is_none() && options.is_attended && !io::stderr().is_terminal();
        if shows_notice
            && let Some(pipe) = pipes.iter().find(|pipe| pipe.stream == RecordedStream::Stderr)
        {
            let _ = (&pipe.outer).write_all(notice(&options, "\n").as_bytes());
        }
        let mut relay = Self { buffer, client, copiers: Vec::new(), streams: None };
        if let Some(terminal) = terminal {
            relay.serve_terminal(terminal, &options).context("cannot record this login")?;
        }
        if !pipes.is_empty() {
            let programs = TransferPrograms::new(transfer_programs.into());
            let parser = stream_parser.map(Arc::new);
            let passwords = Passwords::new(requested, parser.clone());
            let files = FileLog::new(parser, relay.client.clone(), relay.buffer.clone());
            relay
                .serve_pipes(pipes, passwords, programs, files, options.mode, user)
                .context("cannot record this login")?;
        }
        let copiers = relay.copiers.clone();
        let halt = move || {
            copiers.iter().for_each(|(_, copier)| copier.request_stage(CopierStage::Closing))
        };
        sync::spawn("recording", move || uploader.run(halt)).context("cannot start")?;
        Ok(relay)
    }

    fn copier(&mut self, stream: RecordedStream, inner: File, outer: File) -> io::Result<Copier> {
        let control = CopierControl::new()?;
        self.copiers.push((stream, control.clone()));
        let (direction, from, to) = match stream {
            RecordedStream::Keys | RecordedStream::Stdin => (Direction::In, outer, inner),
            _ => (Direction::Out, inner, outer),
        };
        Ok(Copier { from, to, direction, control, wakeup: None, write_as: None, input_pipe: None })
    }

    fn serve_terminal(&mut self, terminal: Terminal, options: &RecordingOptions) -> io::Result<()> {
        let Terminal { outer, master, slave, path, is_login_terminal } = terminal;
        let inner_size = Arc::new(WindowSize::new(self.buffer.clone()));
        let mut keyboard = Keyboard {
            buffer: self.buffer.clone(),
            outer: outer.try_clone()?,
            master: master.try_clone()?,
            mode: options.mode,
            size: None,
            inner_size: inner_size.clone(),
            editor: None,
        };
        let _ = keyboard.record(&[]);
        let modes = tcgetattr(&outer)?;
        keyboard.take_over(&modes, &slave)?;
        let notice = notice(options, "\r\n");
        let _ = self.buffer.keep(&Frame::Data(RecordedStream::Screen, notice.as_bytes().into()));
        (&outer).write_all(notice.as_bytes())?;
        let mut listed = None;
        if is_login_terminal {
            listed = terminal_name(&outer).and_then(|name| utmp::UtmpEntry::add(&name, &path));
        }

        let keys = self.copier(RecordedStream::Keys, master.try_clone()?, outer.try_clone()?)?;
        let (keys_control, keys) =
            (keys.control.clone(), Copier { wakeup: options.wakeup.clone(), ..keys });
        sync::spawn("keys", move || keys.run(move |bytes| keyboard.record(bytes), |_| ()))?;
        let (screen, buffer) =
            (self.copier(RecordedStream::Screen, master.try_clone()?, outer)?, self.buffer.clone());
        sync::spawn("screen", move || {
            let screen_buffer = buffer.clone();
            let record = move |bytes: &[u8]| {
                inner_size.record_if_changed(&master)?;
                screen_buffer.keep(&Frame::Data(RecordedStream::Screen, bytes.into()))
            };
            screen.run(record, |outer| {
                let _ = tcsetattr(outer, SetArg::TCSANOW, &modes);
                print_stop_reason(&buffer, outer);
                // The open slave kept the master from seeing EOF when the shell closed its
                // descriptors. The shell gets its hangup once all copies of the master are closed.
                drop((slave, listed));
                keys_control.request_stage(CopierStage::Closing);
            })
        })
    }

    fn serve_pipes(
        &mut self,
        pipes: Vec<Pipe>,
        passwords: Passwords,
        programs: TransferPrograms,
        files: FileLog,
        mode: Recording,
        user: &Credentials,
    ) -> io::Result<()> {
        let stdin = pipes.iter().find(|pipe| pipe.stream == RecordedStream::Stdin);
        let input = stdin.map(|pipe| InputPipe::new(&pipe.inner).map(Arc::new)).transpose()?;
        let recorder = Arc::new(StreamRecorder::new(
            self.buffer.clone(),
            input.clone(),
            passwords,
            programs,
            files,
            mode,
        ));
        for pipe in pipes {
            let input_pipe = input.clone().filter(|_| pipe.stream == RecordedStream::Stdin);
            self.serve_pipe(pipe, input_pipe, recorder.clone(), user)?;
        }
        self.streams = Some(recorder.clone());
        sync::spawn("input", move || recorder.watch_input())
    }

    fn serve_pipe(
        &mut self,
        Pipe { stream, outer, inner }: Pipe,
        input_pipe: Option<Arc<InputPipe>>,
        recorder: Arc<StreamRecorder>,
        user: &Credentials,
    ) -> io::Result<()> {
        let is_file = outer.metadata()?.is_file() && unistd::geteuid().is_root();
        let copier = Copier {
            write_as: is_file.then(|| user.clone()),
            input_pipe,
            ..self.copier(stream, inner, outer)?
        };
        let buffer = self.buffer.clone();
        sync::spawn("stream", move || {
            let record = |bytes: &[u8]| recorder.record(stream, bytes);
            let holds_end = || stream == RecordedStream::Stdin && recorder.holds_end_of_input();
            copier.run_and_hold_end(record, &holds_end, |outer| {
                if stream == RecordedStream::Stderr {
                    print_stop_reason(&buffer, outer);
                }
            })
        })
    }

    /// Drains the shell's last output, which must reach sshd before the exit status does. A
    /// terminal then closes, as sshd's would. Pipes stay open for background jobs.
    pub fn shell_has_ended(&self, ending: Option<Instant>) {
        self.request_stage(ending, |stream| match stream {
            RecordedStream::Screen | RecordedStream::Keys => Some(CopierStage::Closing),
            RecordedStream::Stdout | RecordedStream::Stderr => Some(CopierStage::CatchingUp),
            RecordedStream::Stdin => None,
        });
        self.streams.iter().for_each(|streams| streams.shell_has_ended());
    }

    /// Closes all streams and ends the recording, once the login has no process left.
    pub fn close(&self, ending: Option<Instant>) {
        self.request_stage(ending, |_| Some(CopierStage::Closing));
        self.streams.iter().for_each(|streams| streams.finish());
        let _ = self.buffer.keep(&Frame::End);
    }

    /// Moves the copiers to a new stage, and waits until their output is drained. Like sshd, it
    /// waits for the client indefinitely, unless the login is being killed.
    fn request_stage(
        &self,
        mut ending: Option<Instant>,
        stage_for: impl Fn(RecordedStream) -> Option<CopierStage>,
    ) {
        // The signalfd is only polled, so the signal stays pending for the supervisor's main loop.
        let terminate = SignalFd::with_flags(&Signal::SIGTERM.into(), SfdFlags::SFD_CLOEXEC);
        let is_pending =
            |signal| !ready(signal, PollFlags::POLLIN, Some(Duration::ZERO)).is_empty();
        for (stream, copier) in &self.copiers {
            let Some(stage) = stage_for(*stream) else { continue };
            copier.request_stage(stage);
            let is_input = matches!(stream, RecordedStream::Keys | RecordedStream::Stdin);
            while !is_input && !copier.drains_within(Duration::from_millis(250)) {
                if terminate.as_ref().is_ok_and(is_pending) {
                    ending.get_or_insert_with(Instant::now);
                }
                if ending.is_some_and(|since| since.elapsed() > ENDING_TIMEOUT) {
                    break;
                }
            }
        }
    }

    /// Waits until everything is uploaded or uploading has stopped. Returns false on a timeout.
    pub fn flush(&self, timeout: Duration) -> bool {
        let is_over = |state: &BufferState| {
            (!state.has_pending() && state.in_flight == 0) || state.delivery == Delivery::Stopped
        };
        self.buffer.state.change(|state| state.flush_requested = true);
        let mut state = self.buffer.state.wait_at_most(timeout, is_over);
        state.flush_requested = false;
        is_over(&state)
    }

    /// Reports in the audit log how many bytes were never stored.
    pub fn report_lost_bytes(&self) {
        let state = self.buffer.state.lock();
        if let bytes @ 1.. = state.lost + (state.frames.len() + state.in_flight) as u64 {
            note_gap(&self.client, bytes, &state.fault);
        }
    }
}

fn notice(options: &RecordingOptions, line_end: &str) -> String {
    options.notice.lines().map(|line| sanitized(line) + line_end).collect()
}

fn print_stop_reason(buffer: &RecordingBuffer, mut outer: &File) {
    let state = buffer.state.lock();
    if state.delivery == Delivery::Stopped && buffer.on_failure == RecordingFailure::End {
        let cause = sanitized(&state.fault);
        drop(state);
        let line = format!("\n{PROGRAM}: this login ends, since it cannot be recorded: {cause}\n");
        let _ = outer.write_all(line.as_bytes());
    }
}
