//! The text formats of /proc. A process chooses its own name, so any byte can appear in that.

use nix::unistd::Pid;
use std::{
    net::{IpAddr, SocketAddr},
    str::FromStr,
};
use sys::credentials::Credentials;

/// /proc/PID/status.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    pub process: Pid,
    pub parent: Pid,
    /// The id of the thread that traces this one, or zero.
    pub tracer: Pid,
    pub real_uid: u32,
    pub effective_uid: u32,
    /// The ids by which the thread accesses files.
    pub access: Credentials,
    pub capabilities: u64,
    pub no_new_privs: bool,
}

impl Status {
    pub fn parse(text: &[u8]) -> Option<Self> {
        // The name comes first, with its newlines escaped. The keys below are in the file's order.
        let mut lines = text.split(|byte| *byte == b'\n').skip(1);
        let mut field = |key: &str| {
            let value = lines.find_map(|line| line.strip_prefix(key.as_bytes()))?;
            Some(str::from_utf8(value).ok()?.trim())
        };
        let ids = |value: &str| -> Option<Vec<u32>> {
            value.split_ascii_whitespace().map(|id| id.parse().ok()).collect()
        };
        let process = Pid::from_raw(field("Tgid:")?.parse().ok()?);
        let parent = Pid::from_raw(field("PPid:")?.parse().ok()?);
        let tracer = Pid::from_raw(field("TracerPid:")?.parse().ok()?);
        let [real_uid, effective_uid, _, uid] = ids(field("Uid:")?)?[..] else { return None };
        let [_, _, _, gid] = ids(field("Gid:")?)?[..] else { return None };
        let access = Credentials { uid, gid, groups: ids(field("Groups:")?)? };
        let capabilities = u64::from_str_radix(field("CapEff:")?, 16).ok()?;
        let no_new_privs = field("NoNewPrivs:")? == "1";
        Some(Self {
            process,
            parent,
            tracer,
            real_uid,
            effective_uid,
            access,
            capabilities,
            no_new_privs,
        })
    }
}

/// /proc/PID/stat.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stat {
    state: char,
    threads: u32,
    pub parent: Pid,
    pub group: Pid,
    /// The device number of the controlling terminal, and that terminal's foreground group.
    pub terminal: (i32, Pid),
    flags: u32,
    /// The start time in clock ticks since boot. Together with the id, it identifies one process.
    pub started: u64,
    /// The wait status of a process that has ended. A reader that may not trace it is shown zero.
    pub exit_code: Option<i32>,
}

impl Stat {
    pub fn is_running(&self) -> bool {
        self.state == 'R'
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        // The name is in parentheses and may hold more of them.
        let name_end = text.iter().rposition(|byte| *byte == b')')?;
        let fields: Vec<&str> =
            str::from_utf8(&text[name_end + 1..]).ok()?.trim_end().split(' ').collect();
        // `number` is the field's number in proc_pid_stat(5).
        fn field<T: FromStr>(fields: &[&str], number: usize) -> Option<T> {
            fields.get(number - 2)?.parse().ok()
        }
        Some(Self {
            state: field(&fields, 3)?,
            parent: Pid::from_raw(field(&fields, 4)?),
            group: Pid::from_raw(field(&fields, 5)?),
            terminal: (field(&fields, 7)?, Pid::from_raw(field(&fields, 8)?)),
            flags: field(&fields, 9)?,
            threads: field(&fields, 20)?,
            started: field(&fields, 22)?,
            exit_code: field(&fields, 52),
        })
    }

    /// Whether the process has made no exec since it was forked.
    pub fn is_a_fork(&self) -> bool {
        self.flags & libc::PF_FORKNOEXEC as u32 != 0
    }

    /// A process whose first thread has exited is a zombie here, although its others run on.
    pub fn has_exited(&self) -> bool {
        matches!(self.state, 'Z' | 'X') && self.threads <= 1
    }
}

/// /proc/PID/cmdline and /proc/PID/environ: strings, each ended by a NUL.
pub fn strings(text: &[u8]) -> Vec<Vec<u8>> {
    if text.is_empty() {
        return Vec::new();
    }
    text.strip_suffix(b"\0").unwrap_or(text).split(|byte| *byte == 0).map(Vec::from).collect()
}

/// /proc/PID/cgroup: the path in the unified hierarchy, or else the whole first line.
pub fn cgroup(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text);
    let unified = text.lines().find_map(|line| line.strip_prefix("0::"));
    unified.or(text.lines().next()).unwrap_or_default().to_owned()
}

/// /proc/net/tcp and tcp6: the owners of the listeners that could take a connection to `address`.
pub fn tcp_listeners(text: &str, address: SocketAddr) -> Vec<u32> {
    let octets = match address.ip() {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    };
    let words =
        octets.as_chunks::<4>().0.iter().map(|word| format!("{:08X}", u32::from_ne_bytes(*word)));
    let (exact, port) = (words.collect::<String>(), format!(":{:04X}", address.port()));
    let owner = |line: &str| {
        let [_, local, _, "0A", _, _, _, uid, ..] =
            line.split_ascii_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        // An IPv6 socket can have an IPv4 address at the end of its own.
        let takes_it = |ip: &&str| ip.ends_with(&exact) || ip.bytes().all(|digit| digit == b'0');
        local.strip_suffix(&port).filter(takes_it).and(uid.parse().ok())
    };
    text.lines().filter_map(owner).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::procfs::Process;
    use testing::{bytes_from, for_seeds};

    #[test]
    fn this_process_reads_as_the_kernel_reports_it() {
        let status = Process::current().status().unwrap();
        assert_eq!((status.process, status.parent), (Pid::this(), Pid::parent()));
        assert_eq!(status.effective_uid, nix::unistd::geteuid().as_raw());
        assert_eq!(Process::current().stat().unwrap().parent, Pid::parent());
    }

    #[test]
    fn no_process_name_shifts_the_fields() {
        for_seeds(|rng| {
            let name = bytes_from(rng, b") (Z1\n\xff", 15);
            let rest = b") S 7 1 1 0 -1 0 0 0 0 0 0 0 0 0 20 0 1 0 4242 0\n";
            let stat = Stat::parse(&[b"9 (", &name[..], rest].concat()).unwrap();
            assert_eq!((stat.parent.as_raw(), stat.started, stat.has_exited()), (7, 4242, false));
        });
    }

    #[test]
    fn empty_strings_are_kept() {
        assert_eq!(strings(b"a\0\0b\0\0"), [&b"a"[..], b"", b"b", b""]);
        assert_eq!(strings(b"\0"), [b""]);
        assert!(strings(b"").is_empty());
    }

    #[test]
    fn only_listeners_at_the_address_count() {
        let table = "sl local rem st q t r uid\n\
            0: 0100007F:1F90 00000000:0000 0A 0:0 0:0 0 1000 0 1\n\
            1: 0100007F:1F90 0100007F:9999 01 0:0 0:0 0 0 0 2\n\
            2: 0100007F:0016 00000000:0000 0A 0:0 0:0 0 0 0 3\n";
        assert_eq!(tcp_listeners(table, "127.0.0.1:8080".parse().unwrap()), [1000]);
        assert!(tcp_listeners(table, "127.0.0.2:8080".parse().unwrap()).is_empty());
    }
}
