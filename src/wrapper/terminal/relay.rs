//! A recording's life: its threads, from the notice to the last byte.

use super::{
    Ends, Terms,
    buffer::{Delivery, State, Tape},
    copier::{Control, Direction, Pump, Stage},
    endpoints::{Pipe, Terminal},
    keyboard::Keyboard,
    stream_filter::{Keep, Sorter, may_be_transfer},
    uploader::{Courier, note_gap},
    utmp,
};
use crate::{
    base::{
        error::{Context, Result},
        sync::{self, lock},
        text::shown,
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

/// How long a login that is being ended waits for a client that takes no output.
const ENDING_PATIENCE: Duration = Duration::from_secs(2);

pub struct Relay {
    tape: Arc<Tape>,
    client: Arc<Client>,
    pumps: Vec<(Stream, Arc<Control>)>,
}

impl Relay {
    /// `daemon` is where it is, whose it has to be, and how long it may take.
    pub fn start(
        ends: Ends,
        client: Arc<Client>,
        daemon: (Endpoint, Trust, Duration),
        user: &Credentials,
        term: String,
    ) -> Result<Self> {
        let Ends { terms, terminal, pipes, .. } = ends;
        let login = client.login();
        let header = Header {
            session: login.session,
            user: login.user,
            mode: terms.mode.to_string(),
            terminal: terminal.is_some().then_some(term),
        };
        let tape = Arc::new(Tape::new(header, terms.on_failure));
        let mut courier = Courier::new(tape.clone(), client.clone(), daemon)?;
        if terms.on_failure == RecordingFailure::End {
            courier.begin()?;
        }
        // Behind a shim, only the claimed command says what the client asked for.
        let requested = if login.claimed_command.is_empty() {
            &login.original_command
        } else {
            &login.claimed_command
        };
        // sshd runs ~/.ssh/rc with the terminal for its output alone, and the login follows.
        let is_told = terminal.is_none()
            && terms.is_attended
            && !io::stderr().is_terminal()
            && !may_be_transfer(requested);
        if is_told && let Some(pipe) = pipes.iter().find(|pipe| pipe.stream == Stream::Stderr) {
            let _ = (&pipe.outer).write_all(notice(&terms, "\n").as_bytes());
        }
        let mut relay = Self { tape, client, pumps: Vec::new() };
        if let Some(terminal) = terminal {
            relay.serve_terminal(terminal, &terms).context("cannot record this login")?;
        }
        let sorter = Arc::new(Mutex::new(Sorter::new(requested)));
        for pipe in pipes {
            relay.serve_pipe(pipe, sorter.clone(), user).context("cannot record this login")?;
        }
        let pumps = relay.pumps.clone();
        let halt = move || pumps.iter().for_each(|(_, pump)| pump.order(Stage::Closing));
        sync::spawn("recording", move || courier.run(halt)).context("cannot start")?;
        Ok(relay)
    }

    fn pump(&mut self, stream: Stream, inner: File, outer: File) -> io::Result<Pump> {
        let control = Control::new()?;
        self.pumps.push((stream, control.clone()));
        let (direction, from, to) = match stream {
            Stream::Keys | Stream::Stdin => (Direction::In, outer, inner),
            _ => (Direction::Out, inner, outer),
        };
        Ok(Pump { from, to, direction, control, bell: None, write_as: None })
    }

    fn serve_terminal(&mut self, terminal: Terminal, terms: &Terms) -> io::Result<()> {
        let Terminal { outer, master, slave, path, is_login_terminal } = terminal;
        let mut keyboard = Keyboard {
            tape: self.tape.clone(),
            outer: outer.try_clone()?,
            master: master.try_clone()?,
            mode: terms.mode,
            size: None,
            editor: None,
        };
        let _ = keyboard.record(&[]);
        let modes = tcgetattr(&outer)?;
        keyboard.take_over(&modes, &slave)?;
        let notice = notice(terms, "\r\n");
        let _ = self.tape.keep(&Frame::Data(Stream::Screen, notice.as_bytes().into()));
        (&outer).write_all(notice.as_bytes())?;
        let mut listed = None;
        if is_login_terminal {
            listed = terminal_name(&outer).and_then(|name| utmp::Entry::add(&name, &path));
        }

        let keys = self.pump(Stream::Keys, master.try_clone()?, outer.try_clone()?)?;
        let (of_keys, keys) = (keys.control.clone(), Pump { bell: terms.bell.clone(), ..keys });
        sync::spawn("keys", move || keys.run(move |bytes| keyboard.record(bytes), |_| ()))?;
        let (screen, tape) = (self.pump(Stream::Screen, master, outer)?, self.tape.clone());
        sync::spawn("screen", move || {
            let record = |bytes: &[u8]| tape.keep(&Frame::Data(Stream::Screen, bytes.into()));
            screen.run(record, |outer| {
                let _ = tcsetattr(outer, SetArg::TCSANOW, &modes);
                say_why(&tape, outer);
                // While a slave is open, the master does not end with the shell's descriptors.
                // Closing both copies of the master is what hangs the shell up.
                drop((slave, listed));
                of_keys.order(Stage::Closing);
            })
        })
    }

    fn serve_pipe(
        &mut self,
        Pipe { stream, outer, inner }: Pipe,
        sorter: Arc<Mutex<Sorter>>,
        user: &Credentials,
    ) -> io::Result<()> {
        let is_file = outer.metadata()?.is_file() && unistd::geteuid().is_root();
        let pump =
            Pump { write_as: is_file.then(|| user.clone()), ..self.pump(stream, inner, outer)? };
        let tape = self.tape.clone();
        sync::spawn("stream", move || {
            let record = |bytes: &[u8]| {
                let Keep::After(hidden) = lock(&sorter).sort(stream, bytes) else {
                    return tape.count(stream, bytes.len());
                };
                if hidden > 0 {
                    tape.keep(&Frame::Hidden { bytes: hidden as u64 })?;
                }
                tape.keep(&Frame::Data(stream, bytes[hidden..].into()))
            };
            pump.run(record, |outer| {
                if stream == Stream::Stderr {
                    say_why(&tape, outer);
                }
            })
        })
    }

    /// For when the shell has ended. Its last output has to be out before sshd learns of that.
    /// A terminal then closes, as sshd's would. Pipes stay open for the jobs that have them.
    pub fn shell_has_ended(&self, ending: Option<Instant>) {
        self.order(ending, |stream| match stream {
            Stream::Screen | Stream::Keys => Some(Stage::Closing),
            Stream::Stdout | Stream::Stderr => Some(Stage::CatchingUp),
            Stream::Stdin => None,
        });
    }

    /// For when no process of the login is left.
    pub fn close(&self, ending: Option<Instant>) {
        self.order(ending, |_| Some(Stage::Closing));
        let _ = self.tape.keep(&Frame::End);
    }

    /// Waits for the client for as long as sshd would, unless the login is to be ended.
    fn order(&self, mut ending: Option<Instant>, stage_for: impl Fn(Stream) -> Option<Stage>) {
        // It is never read, so the signal is left for the supervisor's main loop.
        let terminate = SignalFd::with_flags(&Signal::SIGTERM.into(), SfdFlags::SFD_CLOEXEC);
        let is_pending =
            |signal| !ready(signal, PollFlags::POLLIN, Some(Duration::ZERO)).is_empty();
        for (stream, pump) in &self.pumps {
            let Some(stage) = stage_for(*stream) else { continue };
            pump.order(stage);
            let is_input = matches!(stream, Stream::Keys | Stream::Stdin);
            while !is_input && !pump.obeys_within(Duration::from_millis(250)) {
                if terminate.as_ref().is_ok_and(is_pending) {
                    ending.get_or_insert_with(Instant::now);
                }
                if ending.is_some_and(|since| since.elapsed() > ENDING_PATIENCE) {
                    break;
                }
            }
        }
    }

    /// Waits for the daemon to have it all, or to be known not to take it. False if neither came in time.
    pub fn flush(&self, patience: Duration) -> bool {
        let is_over = |state: &State| {
            (!state.has_news() && state.under_way == 0) || state.delivery == Delivery::Stopped
        };
        self.tape.state.change(|state| state.hurry = true);
        let mut state = self.tape.state.wait_at_most(patience, is_over);
        state.hurry = false;
        is_over(&state)
    }

    /// Puts what was never stored into the audit log.
    pub fn account_for_loss(&self) {
        let state = self.tape.state.lock();
        if let bytes @ 1.. = state.lost + (state.frames.len() + state.under_way) as u64 {
            note_gap(&self.client, bytes, &state.fault);
        }
    }
}

fn notice(terms: &Terms, line_end: &str) -> String {
    terms.notice.lines().map(|line| shown(line) + line_end).collect()
}

fn say_why(tape: &Tape, mut outer: &File) {
    let state = tape.state.lock();
    if state.delivery == Delivery::Stopped && tape.on_failure == RecordingFailure::End {
        let cause = shown(&state.fault);
        drop(state);
        let line = format!("\n{PROGRAM}: this login ends, since it cannot be recorded: {cause}\n");
        let _ = outer.write_all(line.as_bytes());
    }
}
