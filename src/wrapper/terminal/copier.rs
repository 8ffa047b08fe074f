//! One direction of one stream: a thread that reads, has it recorded, and only then passes it on.

use super::buffer::Stop;
use crate::{
    base::sync::Waitable,
    sys::{self, credentials::Credentials},
};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::eventfd::{EfdFlags, EventFd},
};
use std::{
    fs::File,
    io::{self, ErrorKind, IsTerminal, Read, Write},
    os::fd::AsFd,
    sync::Arc,
    time::Duration,
};

const PIPE_BYTES: usize = 64 << 10;
/// What a terminal takes at once. A longer write would wait for sshd, and the shell with it.
const TERMINAL_BYTES: usize = 8 << 10;
/// No pipe or terminal holds more, so after this much a writer is still at work.
const MAX_BACKLOG_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Stage {
    #[default]
    Running,
    /// It passes on what has been written so far, and runs on.
    CatchingUp,
    /// It passes on the output that has been written so far, and ends.
    Closing,
    Ended,
}

pub struct Control {
    stage: Waitable<Stage>,
    wake: EventFd,
}

pub fn wakeup() -> nix::Result<EventFd> {
    EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)
}

impl Control {
    pub fn new() -> nix::Result<Arc<Self>> {
        Ok(Arc::new(Self { stage: Waitable::default(), wake: wakeup()? }))
    }

    pub fn order(&self, next: Stage) {
        self.stage.change(|stage| {
            if next > *stage {
                *stage = next;
            }
        });
        let _ = self.wake.write(1);
    }

    pub fn obeys_within(&self, timeout: Duration) -> bool {
        let has_obeyed = |stage: &Stage| matches!(stage, Stage::Running | Stage::Ended);
        has_obeyed(&self.stage.wait_at_most(timeout, has_obeyed))
    }

    fn take_order(&self) -> Stage {
        let _ = self.wake.read();
        *self.stage.lock()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// From an outer end, which blocks: its flags are shared with whoever started the wrapper.
    In,
    /// From an inner end, which does not block.
    Out,
}

pub struct Copier {
    pub from: File,
    pub to: File,
    pub direction: Direction,
    pub control: Arc<Control>,
    /// When this rings, `record` is called with no bytes.
    pub wakeup: Option<Arc<EventFd>>,
    /// For a file, so that the user's quota holds.
    pub write_as: Option<Credentials>,
}

impl Copier {
    /// `finish` is given the destination before that is closed.
    pub fn run(
        self,
        mut record: impl FnMut(&[u8]) -> Result<(), Stop>,
        finish: impl FnOnce(&File),
    ) {
        let _ = self.copy(&mut record);
        finish(&self.to);
        let control = self.control.clone();
        drop(self);
        control.order(Stage::Ended);
    }

    fn copy(&self, record: &mut impl FnMut(&[u8]) -> Result<(), Stop>) -> Result<(), Stop> {
        let mut buffer = vec![0; if self.to.is_terminal() { TERMINAL_BYTES } else { PIPE_BYTES }];
        let mut pass_on = |record: &mut dyn FnMut(&[u8]) -> Result<(), Stop>| {
            let count = self.read(&mut buffer)?;
            if count > 0 {
                record(&buffer[..count])?;
                self.write(&buffer[..count])?;
            }
            Ok(count)
        };
        loop {
            let wakeup = self.wakeup.as_deref().unwrap_or(&self.control.wake);
            let [has_data, is_closed, has_order, has_rung] = wait([
                PollFd::new(self.from.as_fd(), PollFlags::POLLIN),
                PollFd::new(self.to.as_fd(), PollFlags::empty()),
                PollFd::new(self.control.wake.as_fd(), PollFlags::POLLIN),
                PollFd::new(wakeup.as_fd(), PollFlags::POLLIN),
            ])?;
            if is_closed {
                return Ok(());
            }
            if has_rung && self.wakeup.is_some() {
                let _ = wakeup.read();
                record(&[])?;
            }
            if has_order {
                let order = self.control.take_order();
                let mut passed = 0;
                while self.direction == Direction::Out && passed < MAX_BACKLOG_BYTES {
                    let count @ 1.. = pass_on(record)? else { break };
                    passed += count;
                }
                if order == Stage::Closing {
                    return Ok(());
                }
                self.control.stage.change(|stage| {
                    if order == Stage::CatchingUp && *stage == order {
                        *stage = Stage::Running;
                    }
                });
            } else if has_data {
                pass_on(record)?;
            }
        }
    }

    /// Zero if there is nothing for now. A terminal gives 4 KiB at most, so it is read until it is empty.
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
            match (&self.to).write(bytes) {
                Ok(count @ 1..) => bytes = &bytes[count..],
                Err(error) if is_temporary(&error) => self.await_room()?,
                _ => return Err(Stop),
            }
        }
        Ok(())
    }

    fn await_room(&self) -> Result<(), Stop> {
        let room = PollFd::new(self.to.as_fd(), PollFlags::POLLOUT);
        if self.direction == Direction::Out {
            return wait([room]).map(drop);
        }
        // The only order for input is to close.
        match wait([room, PollFd::new(self.control.wake.as_fd(), PollFlags::POLLIN)])? {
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
