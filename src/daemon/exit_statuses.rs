//! Collects exit statuses on kernels before 6.15. There, a supervisor cannot get a command's status
//! once the command's parent has reaped it. The kernel's process connector reports every exit on
//! the host, so only the daemon listens: otherwise each exit would wake every idle supervisor.

use base::sync::lock;
use caps::{CapSet, Capability};
use host::{procfs::shell_status, system::kernel_is_older_than};
use nix::{
    errno::Errno,
    sys::socket::{self, MsgFlags, NetlinkAddr, sockopt},
};
use rpc::proto::Exit;
use std::{
    collections::HashMap,
    os::fd::{AsRawFd, OwnedFd},
    sync::Mutex,
};

/// The value of `CN_IDX_PROC`, of `CN_VAL_PROC` and of the multicast group.
const PROC: u32 = 1;
const LISTEN: u32 = 1;
const EVENT_EXIT: u32 = 0x8000_0000;
/// A netlink header and a connector header come before each event.
const HEADERS: usize = 16 + 20;
/// Between one and two generations of exits are kept.
const GENERATION_SIZE: usize = 32_768;

/// Maps a pid to the monotonic time and the status of its latest thread exit.
type ExitTable = HashMap<u32, (u64, i32)>;

pub struct ProcessConnector {
    socket: OwnedFd,
    seen: Mutex<[ExitTable; 2]>,
}

/// Subscribes to exit events, or returns `None` if that is unnecessary or impossible. It always
/// drops `CAP_NET_ADMIN`, which affects only this thread, so call it before starting any other.
pub fn listen() -> Option<ProcessConnector> {
    let subscribed = kernel_is_older_than([6, 15]).then(subscribe);
    for set in [CapSet::Effective, CapSet::Permitted] {
        let _ = caps::drop(None, set, Capability::CAP_NET_ADMIN);
    }
    let socket = subscribed?.inspect_err(|errno| {
        tracing::info!("exit statuses may be missing, for want of the process connector: {errno}")
    });
    Some(ProcessConnector { socket: socket.ok()?, seen: Mutex::default() })
}

fn subscribe() -> nix::Result<OwnedFd> {
    let socket = sys::connector_socket()?;
    socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, PROC))?;
    // The socket is drained four times a second, and each event takes about a kilobyte of buffer.
    socket::setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
    let netlink = [(HEADERS + 4) as u32, libc::NLMSG_DONE as u32, 0, 0];
    let message = netlink.into_iter().chain([PROC, PROC, 0, 0, 4, LISTEN]);
    socket::send(
        socket.as_raw_fd(),
        &message.flat_map(u32::to_le_bytes).collect::<Vec<_>>(),
        MsgFlags::empty(),
    )?;
    Ok(socket)
}

/// The process, the time in microseconds and the status, if the message is about an exit.
fn parse(message: &[u8]) -> Option<(u32, u64, i32)> {
    let word = |at: usize| Some(u32::from_le_bytes(*message.get(HEADERS + at..)?.first_chunk()?));
    let nanoseconds = u64::from(word(8)?) | u64::from(word(12)?) << 32;
    (word(0)? == EVENT_EXIT).then_some((word(20)?, nanoseconds / 1000, word(24)? as i32))
}

impl ProcessConnector {
    pub fn catch_up(&self) {
        let ([young, old], mut message) = (&mut *lock(&self.seen), [0; 256]);
        loop {
            match socket::recvfrom::<NetlinkAddr>(self.socket.as_raw_fd(), &mut message) {
                // Accept messages only from the kernel, which alone has the netlink address 0.
                Ok((length, Some(from))) if from.pid() == 0 => {
                    if let Some((pid, time, status)) = parse(&message[..length]) {
                        young.insert(pid, (time, status));
                    }
                }
                Ok(_) => {}
                // A lost event may be a known process's final exit, so forget all statuses.
                Err(Errno::ENOBUFS) => (*young, *old) = Default::default(),
                Err(_) => return,
            }
            if young.len() >= GENERATION_SIZE {
                *old = std::mem::take(young);
            }
        }
    }

    /// Fills in the status of `exit`, if the kernel reported an exit of that pid at a matching
    /// time.
    pub fn complete(&self, exit: &mut Exit) {
        self.catch_up();
        let latest = exit
            .began_micros
            .saturating_add(exit.elapsed_ms.saturating_add(50).saturating_mul(1000));
        let found = lock(&self.seen).iter().find_map(|table| table.get(&exit.pid).copied());
        let in_time = found.filter(|(time, _)| (exit.began_micros..=latest).contains(time));
        exit.exit_status = in_time.map(|(_, status)| shell_status(status));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_exit_event_is_read() {
        let event = |kind: u32| {
            [[0; 9].as_slice(), &[kind, 0, 5000, 0, 8, 7, 3 << 8]]
                .concat()
                .into_iter()
                .flat_map(u32::to_le_bytes)
                .collect::<Vec<_>>()
        };
        assert_eq!((parse(&event(EVENT_EXIT)), parse(&event(1))), (Some((7, 5, 3 << 8)), None));
        assert!(
            (0..event(EVENT_EXIT).len())
                .all(|length| parse(&event(EVENT_EXIT)[..length]).is_none())
        );
    }
}
