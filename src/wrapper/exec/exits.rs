//! Recording how each command ended. The supervisor is not its parent, so it waits on a pidfd.
//!
//! The pidfds must leave enough descriptors for new execs. Under a low limit on open files, the
//! oldest commands give theirs up, and are looked for in /proc until there is room again.

use base::sync::lock;
use host::procfs::{Process, shell_status};
use nix::{
    poll::PollFlags,
    sys::{
        epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout},
        eventfd::{EfdFlags, EventFd},
    },
};
use rpc::{
    Client, monotonic_micros,
    proto::{Exec, Exit, event::What},
};
use std::{
    collections::BTreeMap,
    os::unix::fs::MetadataExt,
    sync::{Arc, LazyLock, Mutex},
    time::{Duration, Instant},
};
use sys::{descriptor::ready, pidfd::PidFd, process::descriptor_limit};

/// With more running commands than this, further exit records are counted as lost.
const MAX_RUNNING: usize = 16_384;
/// An accounting record carries at most this much of a command's arguments.
const MAX_ARGS_BYTES: usize = 64 << 10;
/// Exits that follow each other this closely are collected together, so that a script does not wake
/// two threads for each command.
const BURST: Duration = Duration::from_millis(10);
/// The process connector reports an exit a moment later than a pidfd does.
const CONNECTOR_LAG: Duration = Duration::from_millis(10);

/// How often the commands without a pidfd are looked for.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The epoll data of the event that starts the polling. No exec has this `seq`.
const START_POLLING: u64 = 0;

/// The process connector reports the ids of the first PID namespace.
static HAS_GLOBAL_IDS: LazyLock<bool> = LazyLock::new(|| {
    std::fs::metadata("/proc/self/ns/pid").is_ok_and(|found| found.ino() == 0xefff_fffc)
});

pub struct ExitWatcher {
    epoll: Epoll,
    /// The running commands, by the `seq` of their execs.
    running: Mutex<BTreeMap<u64, Running>>,
    max_pidfds: usize,
    /// The commands without a pidfd, each with the start time of its process.
    polled: Mutex<Vec<(Process, u64, Exit)>>,
    start_polling: EventFd,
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
        let (running, polled, recording) = Default::default();
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let start_polling = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        epoll.add(&start_polling, EpollEvent::new(EpollFlags::EPOLLIN, START_POLLING))?;
        let max_pidfds = (descriptor_limit() / 2).min(MAX_RUNNING);
        Ok(Self { epoll, running, max_pidfds, polled, start_polling, recording, client })
    }

    pub fn watch(
        &self,
        StartingProcess { process, handle, began }: StartingProcess,
        seq: u64,
        exec: &Exec,
    ) {
        let exit = of_exec(exec, seq, began);
        match handle {
            Ok(handle) if self.make_room() => self.wait_for(Running { process, handle, exit }),
            _ => self.client.count_as_lost(),
        }
    }

    fn wait_for(&self, command: Running) {
        let (mut running, seq) = (lock(&self.running), command.exit.exec_seq);
        match self.epoll.add(&command.handle, EpollEvent::new(EpollFlags::EPOLLIN, seq)) {
            Ok(()) => _ = running.insert(seq, command),
            Err(_) => self.client.count_as_lost(),
        }
    }

    /// Takes the pidfd from the oldest command, if they are all in use. Returns false if too many
    /// commands are running to watch one more.
    fn make_room(&self) -> bool {
        let mut running = lock(&self.running);
        if running.len() + lock(&self.polled).len() >= MAX_RUNNING {
            return false;
        }
        while running.len() >= self.max_pidfds
            && let Some((_, oldest)) = running.pop_first()
        {
            let _ = self.epoll.delete(&oldest.handle);
            match oldest.process.stat() {
                Ok(stat) if oldest.handle.is_alive() => {
                    lock(&self.polled).push((oldest.process, stat.started, oldest.exit));
                    let _ = self.start_polling.write(1);
                }
                _ if oldest.handle.is_alive() => self.client.count_as_lost(),
                _ => self.record(self.finish(oldest)),
            }
        }
        true
    }

    /// The main loop of the thread that records exits.
    pub fn run(&self) -> ! {
        let mut last_poll = Instant::now();
        loop {
            let began = Instant::now();
            let timeout = (!lock(&self.polled).is_empty()).then_some(POLL_INTERVAL);
            ready(&self.epoll.0, PollFlags::POLLIN, timeout);
            let is_a_burst = began.elapsed() < BURST;
            if last_poll.elapsed() >= POLL_INTERVAL {
                self.record_ended();
                last_poll = Instant::now();
            } else {
                self.record_signalled();
            }
            if is_a_burst {
                std::thread::sleep(BURST);
            }
        }
    }

    /// Records each command that has ended by now.
    pub fn record_ended(&self) {
        self.poll();
        self.record_signalled();
    }

    /// Records the ended commands that have no pidfd, and gives the others one where there is room.
    fn poll(&self) {
        let _recording = lock(&self.recording);
        let polled = std::mem::take(&mut *lock(&self.polled));
        for (process, started, exit) in polled {
            let stat = process.stat();
            let is_same = stat.as_ref().is_ok_and(|stat| stat.started == started);
            let is_zombie = stat.as_ref().is_ok_and(|stat| stat.has_exited());
            let wants_pidfd = is_zombie || lock(&self.running).len() < self.max_pidfds;
            // The second look shows that the pidfd is for the same process.
            let handle = (is_same && wants_pidfd).then(|| PidFd::open(process.0).ok()).flatten();
            match handle.filter(|_| process.stat().is_ok_and(|stat| stat.started == started)) {
                Some(handle) if is_zombie => {
                    self.record(self.finish(Running { process, handle, exit }))
                }
                Some(handle) => self.wait_for(Running { process, handle, exit }),
                // A lack of descriptors can also keep /proc from being read.
                None if is_same || (stat.is_err() && process.path("stat").exists()) => {
                    lock(&self.polled).push((process, started, exit))
                }
                None => self.record(completed(exit, process, None)),
            }
        }
    }

    fn record(&self, exit: Exit) {
        self.client.record(self.client.event(What::Exit(exit)));
    }

    /// Records each command whose pidfd shows that it has ended.
    fn record_signalled(&self) {
        let _recording = lock(&self.recording);
        let mut events = [EpollEvent::empty(); 64];
        loop {
            let count = self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
            if events[..count].iter().any(|event| event.data() == START_POLLING) {
                let _ = self.start_polling.read();
            }
            let take = |event: &EpollEvent| lock(&self.running).remove(&event.data());
            let ended: Vec<Exit> = events[..count]
                .iter()
                .filter_map(take)
                .map(|running| self.finish(running))
                .collect();
            if ended.iter().any(|exit| exit.pid != 0) {
                std::thread::sleep(CONNECTOR_LAG);
            }
            ended.into_iter().for_each(|exit| self.record(exit));
            if count < events.len() {
                return;
            }
        }
    }

    fn finish(&self, Running { process, handle, exit }: Running) -> Exit {
        // A forked child has a copy of the descriptor for a moment, which would keep it in the set.
        let _ = self.epoll.delete(&handle);
        completed(exit, process, status_of(process, &handle))
    }
}

/// The record of a command's exit, as far as it is known at its start.
pub(super) fn of_exec(exec: &Exec, seq: u64, began: u64) -> Exit {
    let mut room = MAX_ARGS_BYTES;
    let fits =
        |arg: &&Vec<u8>| room.checked_sub(arg.len() + 1).inspect(|left| room = *left).is_some();
    Exit {
        exec_seq: seq,
        began_micros: began,
        command: exec.command.clone(),
        args: exec.args.iter().take_while(fits).cloned().collect(),
        called: exec.called.clone(),
        ..Exit::default()
    }
}

pub(super) fn status_of(process: Process, handle: &PidFd) -> Option<i32> {
    // A zombie keeps its id, and /proc has its status, until its parent collects it. Reading
    // this link needs the same permission as being shown the true status.
    let is_true = || process.link("ns/pid").is_ok() && handle.signal(0).is_ok();
    let of_zombie = || process.stat().ok()?.exit_code.filter(|_| is_true());
    handle.exit_status().or_else(of_zombie).or_else(|| handle.exit_status())
}

pub(super) fn completed(mut exit: Exit, process: Process, status: Option<i32>) -> Exit {
    exit.elapsed_ms = (monotonic_micros() - exit.began_micros) / 1000;
    exit.exit_status = status.map(shell_status);
    if status.is_none() && *HAS_GLOBAL_IDS {
        exit.pid = process.0.as_raw() as u32;
    }
    exit
}
