//! Recording how each command ended. The supervisor is not its parent, so it waits on a pidfd.

use crate::{
    base::sync::lock,
    host::procfs::{Process, shell_status},
    rpc::{
        Client, monotonic_micros,
        proto::{Exec, Exit, event::What},
    },
    sys::{descriptor::ready, pidfd::PidFd},
};
use nix::{
    poll::PollFlags,
    sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout},
};
use std::{
    collections::HashMap,
    os::unix::fs::MetadataExt,
    sync::{Arc, LazyLock, Mutex},
    time::{Duration, Instant},
};

/// With more running commands than this, further exit records are counted as lost.
const MAX_RUNNING: usize = 16_384;
/// An accounting record carries at most this much of a command's arguments.
const MAX_ARGS_BYTES: usize = 64 << 10;
/// Exits that follow each other this closely are collected together, so that a script does not wake
/// two threads for each command.
const BURST: Duration = Duration::from_millis(10);
/// The process connector reports an exit a moment later than a pidfd does.
const CONNECTOR_LAG: Duration = Duration::from_millis(10);

/// The process connector reports the ids of the first PID namespace.
static HAS_GLOBAL_IDS: LazyLock<bool> = LazyLock::new(|| {
    std::fs::metadata("/proc/self/ns/pid").is_ok_and(|found| found.ino() == 0xefff_fffc)
});

pub struct ExitWatcher {
    epoll: Epoll,
    /// The running commands, by the `seq` of their execs.
    running: Mutex<HashMap<u64, Running>>,
    /// This is held until an exit's record is queued, so that none comes after `session_end`.
    recording: Mutex<()>,
    client: Arc<Client>,
}

struct Running {
    process: Process,
    handle: PidFd,
    exit: Exit,
}

/// A command that is about to run its first instruction.
pub struct StartingProcess {
    process: Process,
    handle: nix::Result<PidFd>,
    began: u64,
}

impl StartingProcess {
    /// The process must be traced or waiting, so that its id cannot have been reused.
    pub fn now(process: Process) -> Self {
        Self { process, handle: PidFd::open(process.0), began: monotonic_micros() }
    }
}

impl ExitWatcher {
    pub fn new(client: Arc<Client>) -> nix::Result<Self> {
        let (running, recording) = Default::default();
        Ok(Self { epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, running, recording, client })
    }

    pub fn watch(
        &self,
        StartingProcess { process, handle, began }: StartingProcess,
        seq: u64,
        exec: &Exec,
    ) {
        let mut room = MAX_ARGS_BYTES;
        let fits =
            |arg: &&Vec<u8>| room.checked_sub(arg.len() + 1).inspect(|left| room = *left).is_some();
        let exit = Exit {
            exec_seq: seq,
            began_micros: began,
            command: exec.command.clone(),
            args: exec.args.iter().take_while(fits).cloned().collect(),
            called: exec.called.clone(),
            ..Exit::default()
        };
        let mut running = lock(&self.running);
        match handle {
            Ok(handle)
                if running.len() < MAX_RUNNING
                    && self
                        .epoll
                        .add(&handle, EpollEvent::new(EpollFlags::EPOLLIN, seq))
                        .is_ok() =>
            {
                running.insert(seq, Running { process, handle, exit });
            }
            _ => self.client.count_as_lost(),
        }
    }

    /// The main loop of the thread that records exits.
    pub fn run(&self) -> ! {
        loop {
            let began = Instant::now();
            ready(&self.epoll.0, PollFlags::POLLIN, None);
            let is_a_burst = began.elapsed() < BURST;
            self.record_ended();
            if is_a_burst {
                std::thread::sleep(BURST);
            }
        }
    }

    /// Records each command that has ended by now.
    pub fn record_ended(&self) {
        let _recording = lock(&self.recording);
        let mut events = [EpollEvent::empty(); 64];
        loop {
            let count = self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
            let take = |event: &EpollEvent| lock(&self.running).remove(&event.data());
            let ended: Vec<Exit> = events[..count]
                .iter()
                .filter_map(take)
                .map(|running| self.finish(running))
                .collect();
            if ended.iter().any(|exit| exit.pid != 0) {
                std::thread::sleep(CONNECTOR_LAG);
            }
            for exit in ended {
                self.client.record(self.client.event(What::Exit(exit)));
            }
            if count < events.len() {
                return;
            }
        }
    }

    fn finish(&self, Running { process, handle, mut exit }: Running) -> Exit {
        // A forked child has a copy of the descriptor for a moment, which would keep it in the set.
        let _ = self.epoll.delete(&handle);
        exit.elapsed_ms = (monotonic_micros() - exit.began_micros) / 1000;
        // A zombie keeps its id, and /proc has its status, until its parent collects it. Reading
        // this link needs the same permission as being shown the true status.
        let is_true = || process.link("ns/pid").is_ok() && handle.signal(0).is_ok();
        let of_zombie = || process.stat().ok()?.exit_code.filter(|_| is_true());
        let status = handle.exit_status().or_else(of_zombie).or_else(|| handle.exit_status());
        exit.exit_status = status.map(shell_status);
        if status.is_none() && *HAS_GLOBAL_IDS {
            exit.pid = process.0.as_raw() as u32;
        }
        exit
    }
}
