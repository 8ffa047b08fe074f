//! Reading an exec's path and arguments out of the caller's memory, whole and as bytes.

use crate::caller_memory::Memory;
use command::{
    caller::Caller,
    target::{ResolveError, Target},
};
use host::filter;
use nix::errno::Errno;
use rpc::{LARGE_EXEC_BYTES, WORD_OVERHEAD};
use sys::seccomp::Notification;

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
    let mut memory = Memory::of(caller.thread);
    let target = Target {
        dirfd: (dirfd != libc::AT_FDCWD).then_some(dirfd),
        path: memory.path(path)?,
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
