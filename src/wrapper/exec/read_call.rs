//! Reading an exec's path and arguments out of the caller's memory, whole and as bytes.

use crate::{
    command::{
        caller::Caller,
        target::{ResolveError, Target},
    },
    host::{filter, procfs::Process},
    rpc::{LARGE_EXEC_BYTES, WORD_OVERHEAD},
    sys::seccomp::Notification,
};
use nix::errno::Errno;

/// No page is smaller, so an aligned read of this size never reaches an unmapped page.
const CHUNK: usize = 4096;
const MAX_PATH_BYTES: usize = 4096;
/// The kernel's limit on all arguments and their pointers, however large the stack may grow.
const MAX_TOTAL_BYTES: usize = 6 << 20;

/// The arguments and the environment, which are read only if the program exists.
pub struct UnreadArguments<'a> {
    memory: Memory,
    argv: u64,
    envp: u64,
    pointer_size: usize,
    /// Roughly how much memory has been used for them so far.
    weight: usize,
    /// Waits until that much may be read. It returns false if the caller has gone meanwhile.
    await_room: &'a dyn Fn(usize) -> bool,
}

pub fn read<'a>(
    call: &Notification,
    caller: &Caller,
    await_room: &'a dyn Fn(usize) -> bool,
) -> Result<(Target, UnreadArguments<'a>), ResolveError> {
    let kind = filter::notifying(call.call()).ok_or(Errno::ENOSYS)?;
    let (dirfd, path, argv, envp, flags) = match kind.arguments(call.arguments()) {
        [dirfd, path, argv, envp, flags, _] if kind.kind == filter::CallKind::Execveat => {
            (dirfd as i32, path, argv, envp, flags as i32)
        }
        [path, argv, envp, ..] => (libc::AT_FDCWD, path, argv, envp, 0),
    };
    let mut memory = Memory { thread: caller.thread, chunks: Vec::new() };
    let target = Target {
        dirfd: (dirfd != libc::AT_FDCWD).then_some(dirfd),
        path: memory.string(path, MAX_PATH_BYTES, Errno::ENAMETOOLONG)?,
        empty_path: flags & libc::AT_EMPTY_PATH != 0,
        follow: flags & libc::AT_SYMLINK_NOFOLLOW == 0,
    };
    Ok((
        target,
        UnreadArguments {
            memory,
            argv,
            envp,
            pointer_size: kind.pointer_size,
            weight: 0,
            await_room,
        },
    ))
}

impl UnreadArguments<'_> {
    fn add_weight(&mut self, bytes: usize) -> Result<(), Errno> {
        self.weight += bytes;
        if self.weight > LARGE_EXEC_BYTES && !(self.await_room)(self.weight) {
            return Err(Errno::EINTR);
        }
        Ok(())
    }

    pub fn argv(&mut self) -> Result<Vec<Vec<u8>>, ResolveError> {
        self.strings(self.argv)
    }

    pub fn environment(&mut self) -> Result<Vec<Vec<u8>>, ResolveError> {
        self.strings(self.envp)
    }

    fn strings(&mut self, address: u64) -> Result<Vec<Vec<u8>>, ResolveError> {
        let page =
            nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE)?.unwrap_or(4096) as usize;
        let mut pointers = Vec::new();
        if address == 0 {
            return Ok(Vec::new());
        }
        loop {
            let offset = pointers.len() * self.pointer_size;
            match self.memory.pointer(address.wrapping_add(offset as u64), self.pointer_size)? {
                0 => break,
                _ if offset >= MAX_TOTAL_BYTES => return Err(Errno::E2BIG.into()),
                pointer => pointers.push(pointer),
            }
            self.add_weight(WORD_OVERHEAD)?;
        }
        let mut room = MAX_TOTAL_BYTES - pointers.len() * self.pointer_size;
        let mut string = |pointer| {
            let argument = self.memory.string(pointer, room.min(32 * page), Errno::E2BIG)?;
            room -= argument.len() + 1;
            self.add_weight(argument.len())?;
            Ok(argument)
        };
        pointers.into_iter().map(&mut string).collect()
    }
}

struct Memory {
    thread: Process,
    /// The chunks that were read last, by address. Arguments tend to lie side by side.
    chunks: Vec<(u64, Vec<u8>)>,
}

impl Memory {
    /// The bytes from `address` to the end of its chunk.
    fn at(&mut self, address: u64) -> Result<&[u8], ResolveError> {
        let offset = address as usize % CHUNK;
        let start = address - offset as u64;
        let position = match self.chunks.iter().position(|(known, _)| *known == start) {
            Some(position) => position,
            None => {
                let mut chunk = vec![0; CHUNK];
                self.thread.read_memory(start, &mut chunk).map_err(|errno| match errno {
                    Errno::EFAULT => errno.into(),
                    _ => ResolveError::cannot_inspect("read the caller's memory")(errno.into()),
                })?;
                self.chunks.truncate(3);
                self.chunks.insert(0, (start, chunk));
                0
            }
        };
        Ok(&self.chunks[position].1[offset..])
    }

    fn pointer(&mut self, address: u64, size: usize) -> Result<u64, ResolveError> {
        // Every supported processor is little-endian. A pointer may straddle two chunks.
        let mut bytes = [0; 8];
        for (offset, byte) in bytes[..size].iter_mut().enumerate() {
            *byte = self.at(address.wrapping_add(offset as u64))?[0];
        }
        Ok(u64::from_le_bytes(bytes))
    }

    /// `limit` counts the NUL at the end.
    fn string(
        &mut self,
        address: u64,
        limit: usize,
        too_long: Errno,
    ) -> Result<Vec<u8>, ResolveError> {
        let mut string = Vec::new();
        loop {
            let bytes = self.at(address.wrapping_add(string.len() as u64))?;
            let end = bytes.iter().position(|byte| *byte == 0);
            string.extend_from_slice(&bytes[..end.unwrap_or(bytes.len())]);
            match end {
                _ if string.len() >= limit => return Err(too_long.into()),
                Some(_) => return Ok(string),
                None => {}
            }
        }
    }
}
