//! The seccomp filter of a confined command. `calls` lists the calls that it permits at all, and
//! `exec::confined_calls` decides those that a filter cannot.

use super::calls;
use host::filter::ConfinedCalls;
use libc::*;
use nix::{errno::Errno, unistd::Pid};
use rpc::confinement::SocketFamily;
use sys::{
    call_filter::{self, Refusal, Test},
    inject::{Arg, Injector},
};

const SET_ID_BITS: u32 = S_ISUID | S_ISGID;
const CREATING: u32 = (O_CREAT | (O_TMPFILE & !O_DIRECTORY)) as u32;
const NAMESPACES: u32 = (CLONE_NEWNS
    | CLONE_NEWCGROUP
    | CLONE_NEWUTS
    | CLONE_NEWIPC
    | CLONE_NEWUSER
    | CLONE_NEWPID
    | CLONE_NEWNET) as u32;
const F_SETOWN_EX: u32 = 15;

/// The requests for terminals and descriptors, from `TCGETS` to `TCSETSF2`, and then
/// `FS_IOC_GETFLAGS`, `FS_IOC_FIEMAP` and `FICLONE`. `TIOCSTI`, which types into the user's shell,
/// is not among them.
#[rustfmt::skip]
const IOCTLS: [u32; 25] = [
    0x5401, 0x5402, 0x5403, 0x5404, 0x5409, 0x540a, 0x540b, 0x540f, 0x5410, 0x5411, 0x5413, 0x5414,
    0x541b, 0x5421, 0x5422, 0x5429, 0x5450, 0x5451, 0x802c_542a, 0x402c_542b, 0x402c_542c,
    0x402c_542d, 0x8008_6601, 0xc020_660b, 0x4004_9409,
];
/// The requests for sockets begin with this. Those that change the network need a capability.
const SOCKET_IOCTLS: u32 = 0x8900;
/// `FIOSETOWN` and `SIOCSPGRP`, which make a socket signal another process.
const SIGNALLING_IOCTLS: [u32; 2] = [0x8901, 0x8902];

pub struct FilterOptions<'a> {
    pub pid: Pid,
    pub sockets: &'a [SocketFamily],
    /// Whether read-only mounts limit where modes, owners, times and attributes can be changed.
    pub may_change_metadata: bool,
    /// Whether a change of owner that is not permitted does nothing and reports success.
    pub ignores_owner_changes: bool,
    pub runs_as_another_user: bool,
    pub has_inherited_unix_socket: bool,
    pub confined_calls: ConfinedCalls,
    pub signals_are_scoped: bool,
}

pub fn apply(injector: &mut Injector, options: &FilterOptions) -> nix::Result<()> {
    let program = call_filter::compile(&refusals(options), &calls::permitted());
    let encode = |step: &sock_filter| {
        u64::from(step.code)
            | u64::from(step.jt) << 16
            | u64::from(step.jf) << 24
            | u64::from(step.k) << 32
    };
    let code = injector.put(Arg::Words(&Vec::from_iter(program.iter().map(encode))))?;
    let (mode, flags) = (Arg::int(SECCOMP_SET_MODE_FILTER), SECCOMP_FILTER_FLAG_SPEC_ALLOW as i64);
    let description = Arg::Words(&[program.len() as u64, code]);
    injector.call(SYS_seccomp, &[mode, Arg::Int(flags), description]).map(drop)
}

fn refuse(call: c_long, tests: impl IntoIterator<Item = Test>) -> Refusal {
    Refusal { call, tests: tests.into_iter().collect(), errno: Errno::EPERM }
}

fn refusals(options: &FilterOptions) -> Vec<Refusal> {
    let other_request = IOCTLS.map(|request| Test::is_not(1, request));
    let not_for_sockets = Test::is_not(1, SOCKET_IOCTLS).masked(!0xff);
    let ioctl = refuse(SYS_ioctl, other_request.into_iter().chain([not_for_sockets]));
    let mut all = vec![Refusal { errno: Errno::ENOTTY, ..ioctl }];
    all.extend(about_files(options));
    all.extend(about_sockets(options));
    all.extend(about_processes(options));
    if options.confined_calls == ConfinedCalls::Unreported {
        all.extend(in_place_of_the_supervisor(options));
    }
    all
}

/// For a login that began before any of its rules confined.
fn in_place_of_the_supervisor(options: &FilterOptions) -> Vec<Refusal> {
    let with_an_id = calls::TAKING_AN_ID.map(|(call, id)| refuse(call, [Test::is_not(id, 0)]));
    let mut all = Vec::from(with_an_id);
    if options.runs_as_another_user {
        all.extend(calls::changing_modes().into_iter().map(refuse_set_id));
        all.push(Refusal { errno: Errno::ENOSYS, ..refuse(calls::OPENING_WITH_HIDDEN_MODE, []) });
    }
    all
}

fn refuse_set_id((call, mode): (c_long, usize)) -> Refusal {
    refuse(call, [Test::has_any_of(mode, SET_ID_BITS)])
}

fn about_files(options: &FilterOptions) -> Vec<Refusal> {
    // A whiteout is a device node.
    let mut all = vec![refuse(SYS_renameat2, [Test::has_any_of(4, RENAME_WHITEOUT)])];
    for (call, flags) in calls::opening() {
        let access = |mode: c_int| Test::is(flags, mode as u32).masked(O_ACCMODE as u32);
        // Landlock does not check an open that asks for neither reading nor writing.
        all.push(refuse(call, [access(O_ACCMODE)]));
        // Before Linux 6.2, Landlock does not check truncation.
        all.push(refuse(call, [access(O_RDONLY), Test::has_any_of(flags, O_TRUNC as u32)]));
    }
    if !options.may_change_metadata {
        let skip = |call| Refusal { errno: Errno::from_raw(0), ..refuse(call, []) };
        if options.ignores_owner_changes {
            all.extend(calls::changing_owners().into_iter().map(skip));
        }
        all.extend(calls::changing_metadata().into_iter().map(|call| refuse(call, [])));
    }
    if options.runs_as_another_user {
        all.extend(calls::creating().into_iter().map(refuse_set_id));
        for (call, flags) in calls::opening() {
            all.push(refuse(
                call,
                [Test::has_any_of(flags, CREATING), Test::has_any_of(flags + 1, SET_ID_BITS)],
            ));
        }
        all.extend(calls::SETTING_ATTRIBUTES.into_iter().flat_map(refuse_acls));
    }
    all
}

/// An ACL can make a file executable and keep its setgid bit, which the user may have planted. A
/// filter cannot read an attribute's name, but an ACL has 4 bytes and then 8 for each of three or more
/// entries. With this error, programs set the mode instead.
fn refuse_acls(call: c_long) -> [Refusal; 2] {
    const SIZE: usize = 3;
    let longer = [Test::is(SIZE, 4).masked(7), Test::has_any_of(SIZE, !31)];
    [refuse(call, [Test::is(SIZE, 28)]), refuse(call, longer)]
        .map(|refusal| Refusal { errno: Errno::EOPNOTSUPP, ..refusal })
}

fn about_sockets(options: &FilterOptions) -> Vec<Refusal> {
    let has = |family| options.sockets.contains(&family);
    let families = options.sockets.iter().flat_map(|family| match family {
        SocketFamily::Inet => &[AF_INET, AF_INET6][..],
        SocketFamily::Packet => &[AF_PACKET],
        SocketFamily::Netlink => &[AF_NETLINK],
        SocketFamily::Unix => &[AF_UNIX],
    });
    let other_family = refuse(SYS_socket, families.map(|family| Test::is_not(0, *family as u32)));
    // With this error, programs try another family or do without.
    let mut all = vec![Refusal { errno: Errno::EAFNOSUPPORT, ..other_family }];
    all.push(refuse(SYS_socketpair, [Test::is_not(0, AF_UNIX as u32)]));
    if !has(SocketFamily::Unix) {
        // One of a pair of datagram sockets can send to any other.
        let not_of = |kind: c_int| Test::is_not(1, kind as u32).masked(0xf);
        all.push(refuse(SYS_socketpair, [not_of(SOCK_STREAM), not_of(SOCK_SEQPACKET)]));
        // The user could pass in a descriptor that was never examined, or be passed the handle of a
        // directory that only the command can reach.
        if options.has_inherited_unix_socket {
            all.extend(
                [SYS_recvmsg, SYS_recvmmsg, SYS_sendmsg, SYS_sendmmsg].map(|call| refuse(call, [])),
            );
        }
        // An inherited TCP socket can be disconnected and used again.
        if !has(SocketFamily::Inet) {
            all.extend([refuse(SYS_connect, []), refuse(SYS_listen, [])]);
        }
    }
    all
}

fn about_processes(options: &FilterOptions) -> Vec<Refusal> {
    let mut all = vec![refuse(SYS_clone, [Test::has_any_of(0, NAMESPACES)])];
    // Landlock does not guard priorities.
    for (call, one_process) in [(SYS_setpriority, 0), (SYS_ioprio_set, 1)] {
        all.push(refuse(call, [Test::is_not(0, one_process)]));
    }
    if !options.signals_are_scoped {
        // A filter cannot know the descendants, so only the command itself can be signalled. An
        // editor suspends itself by stopping its process group.
        let other = Test::is_not(0, options.pid.as_raw() as u32);
        all.push(refuse(SYS_kill, [other, Test::is_not(0, 0)]));
        all.push(refuse(SYS_kill, [other, Test::is_not(1, SIGTSTP as u32)]));
        let by_id = [SYS_tkill, SYS_tgkill, SYS_rt_sigqueueinfo, SYS_rt_tgsigqueueinfo];
        all.extend(by_id.map(|call| refuse(call, [other])));
        all.push(refuse(SYS_pidfd_send_signal, []));
        all.extend([F_SETOWN as u32, F_SETOWN_EX].map(|set| refuse(SYS_fcntl, [Test::is(1, set)])));
        all.extend(SIGNALLING_IOCTLS.map(|request| refuse(SYS_ioctl, [Test::is(1, request)])));
    }
    all
}
