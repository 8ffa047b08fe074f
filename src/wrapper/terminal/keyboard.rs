//! Records input from the outer terminal: its size, and keystrokes that cannot be a password.

use super::{
    buffer::{RecordingBuffer, Stop},
    window_size::WindowSize,
};
use config::recording::Recording;
use host::{procfs::Process, programs};
use nix::{
    poll::PollFlags,
    sys::termios::{
        InputFlags, LocalFlags, OutputFlags, SetArg, SpecialCharacterIndices, Termios, cfmakeraw,
        tcgetattr, tcsetattr,
    },
    unistd::{Pid, tcgetpgrp},
};
use rpc::recording::{Frame, RecordedStream};
use std::{
    fs::File,
    io::{self, Read, Write},
    sync::Arc,
    time::{Duration, Instant},
};
use sys::{descriptor::ready, window};

/// A terminal's line discipline holds no more than this.
const MAX_TYPED_AHEAD_BYTES: usize = 4095;
const RECHECK_AFTER: Duration = Duration::from_secs(1);

pub struct Keyboard {
    pub buffer: Arc<RecordingBuffer>,
    pub outer: File,
    pub master: File,
    pub mode: Recording,
    /// The size of the outer terminal, when it was last passed on.
    pub size: Option<[u16; 4]>,
    pub inner_size: Arc<WindowSize>,
    /// The shell last found editing the current line, and when. It is cached because the check
    /// costs more than echoing a key.
    pub editor: Option<(Pid, Instant)>,
}

fn has_input(terminal: &File) -> bool {
    ready(terminal, PollFlags::POLLIN, Some(Duration::ZERO)) == PollFlags::POLLIN
}

impl Keyboard {
    /// Records keys before they are passed on. Call it with no keys if the size may have changed.
    pub fn record(&mut self, keys: &[u8]) -> Result<(), Stop> {
        if let Ok(size) = window::size(&self.outer) {
            let fields = Some([size.ws_col, size.ws_row, size.ws_xpixel, size.ws_ypixel]);
            if std::mem::replace(&mut self.size, fields) != fields {
                let _ = window::resize(&self.master, &size);
                self.inner_size.record_if_changed(&self.master)?;
            }
        }
        if self.mode != Recording::All || keys.is_empty() {
            return Ok(());
        }
        let (open, hidden) = keys.split_at(self.storable(keys));
        if keys.iter().any(ends_a_line) {
            self.editor = None;
        }
        if !open.is_empty() {
            self.buffer.keep(&Frame::Data(RecordedStream::Keys, open.into()))?;
        }
        if !hidden.is_empty() {
            self.buffer.keep(&Frame::Hidden { bytes: 0 })?;
        }
        Ok(())
    }

    /// Returns how many leading `keys` are safe to store. Call it before passing them on, since the
    /// command that they start can change the terminal's modes.
    fn storable(&mut self, keys: &[u8]) -> usize {
        let (Ok(modes), Ok(foreground)) = (tcgetattr(&self.master), tcgetpgrp(&self.master)) else {
            return 0;
        };
        if modes.local_flags.contains(LocalFlags::ECHO) {
            return keys.len();
        }
        if !is_line_editing(&modes) {
            return 0;
        }
        let is_known =
            |(shell, found): (Pid, Instant)| shell == foreground && found.elapsed() < RECHECK_AFTER;
        if !self.editor.is_some_and(is_known) {
            if !is_interactive_shell(Process(foreground)) {
                return 0;
            }
            self.editor = Some((foreground, Instant::now()));
        }
        // Text pasted after the line's end is input for the command, and may be a password.
        keys.iter().position(ends_a_line).map_or(keys.len(), |end| end + 1)
    }

    /// Puts the outer terminal in raw mode. Earlier input has already been edited and echoed there,
    /// so it is passed to the inner terminal without a second echo.
    pub fn take_over(&mut self, modes: &Termios, slave: &File) -> io::Result<()> {
        let (mut quiet, mut raw) = (modes.clone(), modes.clone());
        quiet.local_flags.remove(LocalFlags::ECHO | LocalFlags::ECHONL);
        cfmakeraw(&mut raw);
        let (mut typed, mut buffer) = (Vec::new(), [0; MAX_TYPED_AHEAD_BYTES]);
        tcsetattr(&self.outer, SetArg::TCSANOW, &quiet)?;
        // Read line by line first, since leaving canonical mode would turn each Ctrl-D into a NUL.
        while modes.local_flags.contains(LocalFlags::ICANON)
            && typed.len() < MAX_TYPED_AHEAD_BYTES
            && has_input(&self.outer)
        {
            let count = (&self.outer).read(&mut buffer)?;
            typed.extend(&buffer[..count]);
            if !buffer[..count].ends_with(b"\n") {
                typed.push(modes.control_chars[SpecialCharacterIndices::VEOF as usize]);
            }
        }
        tcsetattr(&self.outer, SetArg::TCSANOW, &raw)?;
        if typed.len() < MAX_TYPED_AHEAD_BYTES && has_input(&self.outer) {
            let count = (&self.outer).read(&mut buffer[typed.len()..])?;
            typed.extend(&buffer[..count]);
        }
        if typed.is_empty() {
            return Ok(());
        }
        let _ = self.record(&typed);
        if modes.local_flags.contains(LocalFlags::ECHO) {
            let echo = typed.split(|byte| *byte == b'\n').collect::<Vec<_>>().join(&b"\r\n"[..]);
            let _ = self.buffer.keep(&Frame::Data(RecordedStream::Screen, echo.into()));
        }
        tcsetattr(slave, SetArg::TCSANOW, &quiet)?;
        (&self.master).write_all(&typed)?;
        // The kernel processes the input on a work queue. Polling waits for it, before echo
        // returns.
        has_input(slave);
        Ok(tcsetattr(slave, SetArg::TCSANOW, modes)?)
    }
}

fn ends_a_line(key: &u8) -> bool {
    b"\r\n".contains(key)
}

/// Whether the modes are those of a shell's line editor. sudo, ssh and tmux turn off signals or
/// output processing, and may be relaying a password prompt. A shell's `read -s -n 1` translates
/// Return to a newline, whereas a line editor keeps it distinct from Ctrl-J.
fn is_line_editing(modes: &Termios) -> bool {
    let merges_line_ends = modes.input_flags.contains(InputFlags::ICRNL)
        && !modes.input_flags.contains(InputFlags::INLCR);
    !modes.local_flags.contains(LocalFlags::ICANON)
        && modes.local_flags.contains(LocalFlags::ISIG)
        && modes.output_flags.contains(OutputFlags::OPOST)
        && !merges_line_ends
}

/// Recognizes an interactive shell by its ignoring SIGTSTP, which a shell running a script does
/// not.
fn is_interactive_shell(process: Process) -> bool {
    let status = process.read("status").unwrap_or_default();
    let ignored = String::from_utf8_lossy(&status)
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|signals| signals & (1 << (libc::SIGTSTP - 1)) != 0)
        && process.link("exe").is_ok_and(|program| programs::is_shell(&program))
}
