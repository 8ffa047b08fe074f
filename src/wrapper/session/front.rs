//! The front: the process that sshd started. It forwards signals to the shell, and exits with the
//! shell's status.

use super::{
    plan::LoginPlan,
    shell_process::{InheritedProcessState, blocked_signals},
};
use crate::{privilege::Privilege, terminal::RecordingOptions};
use config::wrapper_flags::FAILURE;
use host::{process_tree, procfs::Process};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        signal::SigSet,
        signalfd::{SfdFlags, SignalFd},
    },
    unistd::Pid,
};
use std::{
    cell::Cell,
    io::{Read, Write},
    os::{
        fd::AsFd,
        unix::{net::UnixStream, process::ExitStatusExt},
    },
    process::ExitStatus,
};
use sys::{
    pidfd::PidFd,
    process::{Disposition, exit_now, set_disposition, signal},
};

/// What the supervisor tells the front.
#[derive(Clone, Copy)]
pub enum FrontMessage {
    Started(Pid),
    /// The shell has ended, and the supervisor is about to.
    Finished(ExitStatus),
    /// The shell has ended, and the supervisor stays behind.
    Detached(ExitStatus),
}

pub struct FrontChannel(pub UnixStream);

impl FrontChannel {
    pub fn send(&self, message: FrontMessage) {
        let (kind, value) = match message {
            FrontMessage::Started(shell) => (0, shell.as_raw()),
            FrontMessage::Finished(status) => (1, status.into_raw()),
            FrontMessage::Detached(status) => (2, status.into_raw()),
        };
        let _ = (&self.0).write_all(&[&[kind][..], &value.to_ne_bytes()].concat());
    }

    fn receive(&self) -> Option<FrontMessage> {
        let mut bytes = [0; 5];
        (&self.0).read_exact(&mut bytes).ok()?;
        let [kind, value @ ..] = bytes;
        let value = i32::from_ne_bytes(value);
        Some(match kind {
            0 => FrontMessage::Started(Pid::from_raw(value)),
            1 => FrontMessage::Finished(ExitStatus::from_raw(value)),
            _ => FrontMessage::Detached(ExitStatus::from_raw(value)),
        })
    }
}

struct Front {
    supervisor: Pid,
    /// The parser processes, until they have been reaped.
    parsers: [Cell<Option<Pid>>; 2],
    leads_session: bool,
    recording: Option<RecordingOptions>,
    shell: Option<(Pid, Option<PidFd>)>,
}

pub fn run(
    mut plan: LoginPlan,
    process_state: InheritedProcessState,
    supervisor: Pid,
    channel: FrontChannel,
) -> ! {
    // A parser exits when the last copy of its socket is closed, so the front drops its copy.
    let parsers = [plan.parser.take(), plan.stream_parser.take()];
    let parsers = parsers.map(|parser| parser.map(|parser| parser.pid).into());
    let mut front = Front {
        supervisor,
        parsers,
        leads_session: process_state.leads_session,
        recording: plan.settings.recording.take(),
        shell: None,
    };
    // The front runs as the user, so they can signal it, and it can signal only what they can.
    if plan.privilege == Privilege::Setuid
        && plan.identity.credentials.switch_keeping_saved_gid().is_err()
        && plan.identity.switch_permanently().is_err()
    {
        exit_now(FAILURE);
    }
    let _ = nix::sys::prctl::set_dumpable(false);
    process_state.close_connection(false);
    drop(process_state);
    let Ok(signals) = SignalFd::with_flags(&blocked_signals(), SfdFlags::SFD_NONBLOCK) else {
        exit_now(FAILURE)
    };
    loop {
        // Signals stay pending until there is a shell to take them.
        if front.shell.is_some() {
            front.relay_until(&channel.0, &signals);
        }
        match channel.receive() {
            Some(FrontMessage::Started(shell)) => {
                front.shell = Some((shell, PidFd::open(shell).ok()))
            }
            Some(FrontMessage::Detached(status)) => exit_with(status),
            Some(FrontMessage::Finished(status)) => {
                let _ = sys::process::wait(Some(supervisor), 0);
                front.reap_parsers(0);
                exit_with(status)
            }
            None => {
                // The supervisor was killed. The shell can start nothing more, but may run on.
                let _ = sys::process::wait(Some(supervisor), 0);
                if let Some((_, Some(shell))) = &front.shell {
                    front.relay_until(shell, &signals);
                }
                exit_now(FAILURE)
            }
        }
    }
}

impl Front {
    fn reap_parsers(&self, flags: i32) {
        for parser in &self.parsers {
            if let Some(pid) = parser.get()
                && let Ok(Some(_)) = sys::process::wait(Some(pid), flags)
            {
                parser.set(None);
            }
        }
    }

    fn relay_until(&self, readable: impl AsFd, signals: &SignalFd) {
        loop {
            let mut fds =
                [readable.as_fd(), signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            if sys::retry(|| poll(&mut fds, PollTimeout::NONE)).is_err()
                || fds[0].any() != Some(false)
            {
                return;
            }
            while let Ok(Some(info)) = signals.read_signal() {
                self.relay(&info);
            }
        }
    }

    fn relay(&self, info: &libc::signalfd_siginfo) {
        let number = info.ssi_signo as i32;
        // A recorded shell learns of a resize or a hang-up from its own terminal.
        if let Some(RecordingOptions { wakeup: Some(wakeup), .. }) = &self.recording
            && info.ssi_code == libc::SI_KERNEL
            && [libc::SIGWINCH, libc::SIGHUP, libc::SIGCONT].contains(&number)
        {
            let _ = wakeup.write(1);
            return;
        }
        // The terminal signals the whole process group, so the shell already has this signal.
        let from_terminal = info.ssi_code == libc::SI_KERNEL
            && self.recording.is_none()
            && [libc::SIGINT, libc::SIGQUIT, libc::SIGWINCH].contains(&number);
        let _ = match &self.shell {
            _ if from_terminal => return,
            _ if number == libc::SIGCHLD => return self.reap_parsers(libc::WNOHANG),
            // sshd signals its child's whole group when the client asks it to.
            Some((shell, Some(_)))
                if self.leads_session && info.ssi_pid == Pid::parent().as_raw() as u32 =>
            {
                signal(Pid::from_raw(-shell.as_raw()), number)
            }
            Some((_, Some(shell))) if shell.is_alive() => shell.signal(number),
            _ => {
                process_tree::signal_descendants(Process(self.supervisor), &[number]);
                return;
            }
        };
    }
}

fn exit_with(status: ExitStatus) -> ! {
    if let Some(number) = status.signal() {
        // Only this signal may end the process, so the others are ignored before it is unblocked.
        for other in 1..=libc::SIGRTMAX() {
            set_disposition(
                other,
                if other == number { Disposition::Default } else { Disposition::Ignore },
            );
        }
        let _ = (SigSet::empty().thread_set_mask(), signal(Pid::this(), number));
    }
    exit_now(shell_code(status))
}

/// The status as `$?` shows it.
pub fn shell_code(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|number| 128 + number)).map_or(FAILURE, |code| code as u8)
}
