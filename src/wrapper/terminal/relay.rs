//! Starts and stops the threads that relay and record a login's streams.

use super::{
    Endpoints, RecordingOptions,
    buffer::{BufferState, Delivery, RecordingBuffer},
    copier::{Control, Copier, Direction, Stage},
    endpoints::{Pipe, Terminal},
    keyboard::Keyboard,
    stream_filter::{Keep, StreamFilter, may_be_transfer},
    uploader::{Uploader, note_gap},
    utmp,
};
use crate::{
    base::{
        error::{Context, Result},
        sync::{self, lock},
        text::sanitized,
    },
    config::{recording::RecordingFailure, wrapper_flags::PROGRAM},
    host::root_files::terminal_name,
    record::recording::{Frame, Header, Stream},
    rpc::{Client, Endpoint, Trust},
    sys::{credentials::Credentials, descriptor::ready},
};
use nix::{
    poll::PollFlags,
    sys::{
        signal::Signal,
        signalfd::{SfdFlags, SignalFd},
        termios::{SetArg, tcgetattr, tcsetattr},
    },
    unistd,
};
use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

/// How long a login that is being killed waits for a client that reads no output.
const ENDING_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Relay {
    buffer: Arc<RecordingBuffer>,
    client: Arc<Client>,
    pumps: Vec<(Stream, Arc<Control>)>,
}

impl Relay {
    /// Starts recording. `daemon` is the daemon's endpoint, its required owner and the timeout.
    pub fn start(
        endpoints: Endpoints,
        client: Arc<Client>,
        daemon: (Endpoint, Trust, Duration),
        user: &Credentials,
        term: String,
    ) -> Result<Self> {
        let Endpoints { options, terminal, pipes, .. } = endpoints;
        let login = client.login();
        let header = Header {
            session: login.session,
            user: login.user,
            mode: options.mode.to_string(),
            terminal: terminal.is_some().then_some(term),
        };
        let buffer = Arc::new(RecordingBuffer::new(header, options.on_failure));
        let mut uploader = Uploader::new(buffer.clone(), client.clone(), daemon)?;
        if options.on_failure == RecordingFailure::End {
            uploader.begin()?;
        }
        // Under a forced command, only `claimed_command` has what the client asked for.
        let requested = if login.claimed_command.is_empty() {
            &login.original_command
        } else {
            &login.claimed_command
        };
        // sshd runs ~/.ssh/rc with the terminal as output only. The login after it shows the
        // notice.
        let is_told = terminal.is_none()
            && options.is_attended
            && !io::stderr().is_terminal()
            && !may_be_transfer(requested);
        if is_told && let Some(pipe) = pipes.iter().find(|pipe| pipe.stream == Stream::Stderr) {
            let _ = (&pipe.outer).write_all(notice(&options, "\n").as_bytes());
        }
        let mut relay = Self { buffer, client, pumps: Vec::new() };
        if let Some(terminal) = terminal {
            relay.serve_terminal(terminal, &options).context("cannot record this login")?;
        }
        let filter = Arc::new(Mutex::new(StreamFilter::new(requested)));
        for pipe in pipes {
            relay.serve_pipe(pipe, filter.clone(), user).context("cannot record this login")?;
        }
        let pumps = relay.pumps.clone();
        let halt = move || pumps.iter().for_each(|(_, copier)| copier.order(Stage::Closing));
        sync::spawn("recording", move || uploader.run(halt)).context("cannot start")?;
        Ok(relay)
    }

    fn copier(&mut self, stream: Stream, inner: File, outer: File) -> io::Result<Copier> {
        let control = Control::new()?;
        self.pumps.push((stream, control.clone()));
        let (direction, from, to) = match stream {
            Stream::Keys | Stream::Stdin => (Direction::In, outer, inner),
            _ => (Direction::Out, inner, outer),
        };
        Ok(Copier { from, to, direction, control, wakeup: None, write_as: None })
    }

    fn serve_terminal(&mut self, terminal: Terminal, options: &RecordingOptions) -> io::Result<()> {
        let Terminal { outer, master, slave, path, is_login_terminal } = terminal;
        let mut keyboard = Keyboard {
            buffer: self.buffer.clone(),
            outer: outer.try_clone()?,
            master: master.try_clone()?,
            mode: options.mode,
            size: None,
            editor: None,
        };
        let _ = keyboard.record(&[]);
        let modes = tcgetattr(&outer)?;
        keyboard.take_over(&modes, &slave)?;
        let notice = notice(options, "\r\n");
        let _ = self.buffer.keep(&Frame::Data(Stream::Screen, notice.as_bytes().into()));
        (&outer).write_all(notice.as_bytes())?;
        let mut listed = None;
        if is_login_terminal {
            listed = terminal_name(&outer).and_then(|name| utmp::Entry::add(&name, &path));
        }

        let keys = self.copier(Stream::Keys, master.try_clone()?, outer.try_clone()?)?;
        let (of_keys, keys) =
            (keys.control.clone(), Copier { wakeup: options.wakeup.clone(), ..keys });
        sync::spawn("keys", move || keys.run(move |bytes| keyboard.record(bytes), |_| ()))?;
        let (screen, buffer) = (self.copier(Stream::Screen, master, outer)?, self.buffer.clone());
        sync::spawn("screen", move || {
            let record = |bytes: &[u8]| buffer.keep(&Frame::Data(Stream::Screen, bytes.into()));
            screen.run(record, |outer| {
                let _ = tcsetattr(outer, SetArg::TCSANOW, &modes);
                say_why(&buffer, outer);
                // The open slave kept the master from seeing EOF when the shell closed its
                // descriptors. The shell gets its hangup once both copies of the master are closed.
                drop((slave, listed));
                of_keys.order(Stage::Closing);
            })
        })
    }

    fn serve_pipe(
        &mut self,
        Pipe { stream, outer, inner }: Pipe,
        filter: Arc<Mutex<StreamFilter>>,
        user: &Credentials,
    ) -> io::Result<()> {
        let is_file = outer.metadata()?.is_file() && unistd::geteuid().is_root();
        let copier = Copier {
            write_as: is_file.then(|| user.clone()),
            ..self.copier(stream, inner, outer)?
        };
        let buffer = self.buffer.clone();
        sync::spawn("stream", move || {
            let record = |bytes: &[u8]| {
                let Keep::After(hidden) = lock(&filter).sort(stream, bytes) else {
                    return buffer.count(stream, bytes.len());
                };
                if hidden > 0 {
                    buffer.keep(&Frame::Hidden { bytes: hidden as u64 })?;
                }
                buffer.keep(&Frame::Data(stream, bytes[hidden..].into()))
            };
            copier.run(record, |outer| {
                if stream == Stream::Stderr {
                    say_why(&buffer, outer);
                }
            })
        })
    }

    /// Drains the shell's last output, which must reach sshd before the exit status does. A
    /// terminal then closes, as sshd's would. Pipes stay open for background jobs.
    pub fn shell_has_ended(&self, ending: Option<Instant>) {
        self.order(ending, |stream| match stream {
            Stream::Screen | Stream::Keys => Some(Stage::Closing),
            Stream::Stdout | Stream::Stderr => Some(Stage::CatchingUp),
            Stream::Stdin => None,
        });
    }

    /// Closes all streams and ends the recording, once the login has no process left.
    pub fn close(&self, ending: Option<Instant>) {
        self.order(ending, |_| Some(Stage::Closing));
        let _ = self.buffer.keep(&Frame::End);
    }

    /// Moves the copiers to a new stage, and waits until their output is drained. Like sshd, it
    /// waits for the client indefinitely, unless the login is being killed.
    fn order(&self, mut ending: Option<Instant>, stage_for: impl Fn(Stream) -> Option<Stage>) {
        // The signalfd is only polled, so the signal stays pending for the supervisor's main loop.
        let terminate = SignalFd::with_flags(&Signal::SIGTERM.into(), SfdFlags::SFD_CLOEXEC);
        let is_pending =
            |signal| !ready(signal, PollFlags::POLLIN, Some(Duration::ZERO)).is_empty();
        for (stream, copier) in &self.pumps {
            let Some(stage) = stage_for(*stream) else { continue };
            copier.order(stage);
            let is_input = matches!(stream, Stream::Keys | Stream::Stdin);
            while !is_input && !copier.obeys_within(Duration::from_millis(250)) {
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
            (!state.has_news() && state.under_way == 0) || state.delivery == Delivery::Stopped
        };
        self.buffer.state.change(|state| state.hurry = true);
        let mut state = self.buffer.state.wait_at_most(timeout, is_over);
        state.hurry = false;
        is_over(&state)
    }

    /// Reports in the audit log how many bytes were never stored.
    pub fn account_for_loss(&self) {
        let state = self.buffer.state.lock();
        if let bytes @ 1.. = state.lost + (state.frames.len() + state.under_way) as u64 {
            note_gap(&self.client, bytes, &state.fault);
        }
    }
}

fn notice(options: &RecordingOptions, line_end: &str) -> String {
    options.notice.lines().map(|line| sanitized(line) + line_end).collect()
}

fn say_why(buffer: &RecordingBuffer, mut outer: &File) {
    let state = buffer.state.lock();
    if state.delivery == Delivery::Stopped && buffer.on_failure == RecordingFailure::End {
        let cause = sanitized(&state.fault);
        drop(state);
        let line = format!("\n{PROGRAM}: this login ends, since it cannot be recorded: {cause}\n");
        let _ = outer.write_all(line.as_bytes());
    }
}
