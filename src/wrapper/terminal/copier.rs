//! Copies one stream in one direction. Its thread records each chunk before passing it on.

use super::{buffer::Stop, command_input::start_of_exit, input_pipe::InputPipe};
use base::sync::Waitable;
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::eventfd::{EfdFlags, EventFd},
};
use std::{
    fs::File,
    io::{self, ErrorKind, IsTerminal, Read, Write},
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};
use sys::{credentials::Credentials, descriptor::ready};

const PIPE_BYTES: usize = 64 << 10;
/// The most that a terminal accepts at once. A longer write would block on sshd, and stall the
/// shell.
const TERMINAL_BYTES: usize = 8 << 10;
/// No pipe or terminal buffers more than this, so any further data comes from an active writer.
const MAX_BACKLOG_BYTES: usize = 1 << 20;
const MIN_END_CHECK: Duration = Duration::from_micros(200);
const MAX_END_CHECK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum CopierStage {
    #[default]
    Running,
    /// The copier drains the pending output, and then keeps running.
    CatchingUp,
    /// The copier drains the pending output, and then ends.
    Closing,
    Ended,
}

pub struct CopierControl {
    stage: Waitable<CopierStage>,
    wake: EventFd,
}

pub fn wakeup() -> nix::Result<EventFd> {
    EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)
}

impl CopierControl {
    pub fn new() -> nix::Result<Arc<Self>> {
        Ok(Arc::new(Self { stage: Waitable::default(), wake: wakeup()? }))
    }

    pub fn request_stage(&self, next: CopierStage) {
        self.stage.change(|stage| {
            if next > *stage {
                *stage = next;
            }
        });
        let _ = self.wake.write(1);
    }

    pub fn drains_within(&self, timeout: Duration) -> bool {
        let has_drained =
            |stage: &CopierStage| matches!(stage, CopierStage::Running | CopierStage::Ended);
        has_drained(&self.stage.wait_at_most(timeout, has_drained))
    }

    fn requested_stage(&self) -> CopierStage {
        let _ = self.wake.read();
        *self.stage.lock()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// From an outer endpoint, which stays blocking because the wrapper's parent shares its flags.
    In,
    /// From an inner endpoint, which is non-blocking.
    Out,
}

pub struct Copier {
    pub from: File,
    pub to: File,
    pub direction: Direction,
    pub control: Arc<CopierControl>,
    /// When this eventfd is signalled, `record` is called with no bytes.
    pub wakeup: Option<Arc<EventFd>>,
    /// The credentials for writing to a regular file, so that the user's disk quota applies.
    pub write_as: Option<Credentials>,
    /// Set if `to` is the login's standard input, to which the writes must be counted.
    pub input_pipe: Option<Arc<InputPipe>>,
}

impl Copier {
    /// Copies until the stream ends. `finish` is called with the destination before it is closed.
    pub fn run(self, record: impl FnMut(&[u8]) -> Result<(), Stop>, finish: impl FnOnce(&File)) {
        self.run_and_hold_end(record, &|| false, finish)
    }

    /// The same, but the end of the stream, and a last `exit`, wait while `holds_end` says so.
    pub fn run_and_hold_end(
        self,
        mut record: impl FnMut(&[u8]) -> Result<(), Stop>,
        holds_end: &dyn Fn() -> bool,
        finish: impl FnOnce(&File),
    ) {
        let _ = self.copy(&mut record, holds_end);
        self.wait_while(holds_end);
        self.input_pipe.iter().for_each(|pipe| pipe.stop_writing());
        finish(&self.to);
        let control = self.control.clone();
        drop(self);
        control.request_stage(CopierStage::Ended);
    }

    fn wait_while(&self, holds_end: &dyn Fn() -> bool) {
        // Nothing tells when a pipe has been emptied.
        let began = Instant::now();
        while *self.control.stage.lock() < CopierStage::Closing
            && ready(&self.to, PollFlags::empty(), Some(Duration::ZERO)).is_empty()
            && holds_end()
        {
            std::thread::sleep((began.elapsed() / 16).clamp(MIN_END_CHECK, MAX_END_CHECK));
        }
    }

    fn copy(
        &self,
        record: &mut impl FnMut(&[u8]) -> Result<(), Stop>,
        holds_end: &dyn Fn() -> bool,
    ) -> Result<(), Stop> {
        let mut buffer = vec![0; if self.to.is_terminal() { TERMINAL_BYTES } else { PIPE_BYTES }];
        let mut pass_on = |record: &mut dyn FnMut(&[u8]) -> Result<(), Stop>| {
            let count = self.read(&mut buffer)?;
            let exit = self.input_pipe.as_ref().and_then(|_| start_of_exit(&buffer[..count]));
            let (first, last) = buffer[..count].split_at(exit.unwrap_or(count));
            for (part, waits) in [(first, false), (last, true)] {
                if !part.is_empty() {
                    if waits {
                        self.wait_while(holds_end);
                    }
                    record(part)?;
                    self.write(part)?;
                }
            }
            Ok(count)
        };
        loop {
            let wakeup = self.wakeup.as_deref().unwrap_or(&self.control.wake);
            let [has_data, is_closed, has_request, was_woken] = wait([
                PollFd::new(self.from.as_fd(), PollFlags::POLLIN),
                PollFd::new(self.to.as_fd(), PollFlags::empty()),
                PollFd::new(self.control.wake.as_fd(), PollFlags::POLLIN),
                PollFd::new(wakeup.as_fd(), PollFlags::POLLIN),
            ])?;
            if is_closed {
                return Ok(());
            }
            if was_woken && self.wakeup.is_some() {
                let _ = wakeup.read();
                record(&[])?;
            }
            if has_request {
                let requested = self.control.requested_stage();
                let mut passed = 0;
                while self.direction == Direction::Out && passed < MAX_BACKLOG_BYTES {
                    let count @ 1.. = pass_on(record)? else { break };
                    passed += count;
                }
                if requested == CopierStage::Closing {
                    return Ok(());
                }
                self.control.stage.change(|stage| {
                    if requested == CopierStage::CatchingUp && *stage == requested {
                        *stage = CopierStage::Running;
                    }
                });
            } else if has_data {
                pass_on(record)?;
            }
        }
    }

    /// Returns 0 if no data is available. A terminal gives at most 4 KiB per read, so this loops.
    fn read(&self, buffer: &mut [u8]) -> Result<usize, Stop> {
        let mut filled = 0;
        while filled < buffer.len() && (filled == 0 || self.direction == Direction::Out) {
            match (&self.from).read(&mut buffer[filled..]) {
                Ok(count @ 1..) => filled += count,
                Err(error) if is_temporary(&error) => break,
                _ if filled > 0 => break,
                _ => return Err(Stop),
            }
        }
        Ok(filled)
    }

    fn write(&self, mut bytes: &[u8]) -> Result<(), Stop> {
        let _user = self
            .write_as
            .as_ref()
            .map(Credentials::use_for_file_access)
            .transpose()
            .map_err(|_| Stop)?;
        while !bytes.is_empty() {
            let written = match &self.input_pipe {
                Some(pipe) => pipe.write(bytes),
                None => (&self.to).write(bytes),
            };
            match written {
                Ok(count @ 1..) => bytes = &bytes[count..],
                Err(error) if is_temporary(&error) => self.await_writable()?,
                _ => return Err(Stop),
            }
        }
        Ok(())
    }

    fn await_writable(&self) -> Result<(), Stop> {
        let writable = PollFd::new(self.to.as_fd(), PollFlags::POLLOUT);
        if self.direction == Direction::Out {
            return wait([writable]).map(drop);
        }
        // An input copier is only ever asked to close, so any request means stop.
        match wait([writable, PollFd::new(self.control.wake.as_fd(), PollFlags::POLLIN)])? {
            [_, true] => Err(Stop),
            _ => Ok(()),
        }
    }
}

fn is_temporary(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

fn wait<const COUNT: usize>(mut fds: [PollFd; COUNT]) -> Result<[bool; COUNT], Stop> {
    sys::retry(|| poll(&mut fds, PollTimeout::NONE)).map_err(|_| Stop)?;
    Ok(fds.map(|fd| fd.any() != Some(false)))
}
