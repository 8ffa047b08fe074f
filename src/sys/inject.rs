//! Makes a stopped tracee perform system calls, before its program's first instruction or in place
//! of one of its own calls.

use super::{descriptor, pidfd::PidFd, ptrace::Stopped};
use nix::{
    errno::Errno,
    sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev},
    unistd::Pid,
};
use std::{
    io::{IoSlice, IoSliceMut},
    ops::Range,
    os::{
        fd::{AsFd, RawFd},
        unix::ffi::OsStrExt,
    },
};

/// Where a processor keeps the parts of a system call, as indexes into its `user_regs_struct`.
struct Convention {
    register_count: usize,
    number: usize,
    /// Where the number is once the call has started.
    started_number: usize,
    arguments: [usize; 6],
    result: usize,
    program_counter: usize,
    /// The machine code of `syscall` or `svc 0`.
    instruction: u64,
    instruction_bytes: u64,
}

const CONVENTION: Convention = match cfg!(target_arch = "x86_64") {
    true => Convention {
        register_count: 27,
        number: 10,
        started_number: 15,
        arguments: [14, 13, 12, 7, 9, 8],
        result: 10,
        program_counter: 16,
        instruction: 0x050f,
        instruction_bytes: 2,
    },
    false => Convention {
        register_count: 34,
        number: 8,
        started_number: 8,
        arguments: [0, 1, 2, 3, 4, 5],
        result: 0,
        program_counter: 32,
        instruction: 0xd400_0001,
        instruction_bytes: 4,
    },
};

pub const IS_SUPPORTED: bool = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));
const MMAP: libc::c_long = if cfg!(target_arch = "x86_64") { 9 } else { 222 };
const PTRACE_GETSIGMASK: u32 = 0x420a;
const PTRACE_SETSIGMASK: u32 = 0x420b;
/// The results with which the kernel marks a call that a signal interrupted.
const RESTARTS: Range<i64> = -516..-511;
const MAPPING_BYTES: u64 = 64 << 10;

type Registers = [u64; CONVENTION.register_count];

/// An argument of an injected call. All but `Int` are copied into the tracee's memory.
#[derive(Clone, Copy)]
pub enum Arg<'a> {
    Int(i64),
    /// A string, to which the terminating zero is added.
    Text(&'a [u8]),
    /// A structure of 64-bit members.
    Words(&'a [u64]),
    /// A list of strings, as `execve` takes it.
    List(&'a [Vec<u8>]),
}

impl<'a> Arg<'a> {
    pub fn path(path: &'a std::path::Path) -> Self {
        Self::Text(path.as_os_str().as_bytes())
    }

    pub fn int(number: impl Into<i64>) -> Self {
        Self::Int(number.into())
    }
}

/// The tracee's registers are changed and its signals are blocked until `finish` is called. Without
/// that call, the tracee must be killed.
pub struct Injector<'a> {
    stopped: &'a mut Stopped,
    signal_mask: u64,
    /// The registers with which the tracee goes on.
    registers: Registers,
    /// The address of the instruction that makes a call, and the code that it has replaced.
    instruction: u64,
    replaced_code: Option<u64>,
    /// The memory that was mapped for arguments, and the part of it that is still free.
    mappings: Vec<Range<u64>>,
    free: Range<u64>,
    /// The arguments of the next call, which end where `free` begins. They are written once that call
    /// has started, so that no code of the tracee can change them.
    unwritten: Vec<u8>,
    descriptors: Vec<RawFd>,
}

impl<'a> Injector<'a> {
    /// For a tracee before its first instruction. Fails with `ENOEXEC` for a 32-bit program, and on
    /// other processors.
    pub fn begin(stopped: &'a mut Stopped) -> nix::Result<Self> {
        let mut new = Self::blocking_signals(stopped)?;
        if new.stopped.at_exec {
            // First leave the exec, whose result would overwrite a register of the next call.
            new.stopped.run_to_syscall_stop()?;
        }
        new.take_over_program().map(|()| new)
    }

    /// For a tracee that has stopped right after a call. Its code stays, for its other threads.
    pub fn after_call(stopped: &'a mut Stopped) -> nix::Result<Self> {
        let mut new = Self::blocking_signals(stopped)?;
        new.registers = new.read_registers()?;
        let next = new.registers[CONVENTION.program_counter];
        new.instruction = next.wrapping_sub(CONVENTION.instruction_bytes);
        Ok(new)
    }

    fn blocking_signals(stopped: &'a mut Stopped) -> nix::Result<Self> {
        let (mappings, free, unwritten, descriptors, replaced_code) = Default::default();
        let (signal_mask, registers, instruction) = (0, [0; CONVENTION.register_count], 0);
        let mut new = Self {
            stopped,
            signal_mask,
            registers,
            instruction,
            replaced_code,
            mappings,
            free,
            unwritten,
            descriptors,
        };
        new.signal_mask = new.exchange_word(PTRACE_GETSIGMASK, 8, 0)?;
        new.block_signals(u64::MAX).map(|()| new)
    }

    fn block_signals(&self, mask: u64) -> nix::Result<()> {
        self.exchange_word(PTRACE_SETSIGMASK, 8, mask).map(drop)
    }

    pub fn pid(&self) -> Pid {
        self.stopped.pid
    }

    fn take_over_program(&mut self) -> nix::Result<()> {
        (self.mappings, self.free, self.descriptors) = Default::default();
        self.registers = self.read_registers()?;
        self.instruction = self.registers[CONVENTION.program_counter];
        let code = self.exchange_word(libc::PTRACE_PEEKTEXT as _, self.instruction, 0)?;
        self.replaced_code = Some(code);
        self.write_code(CONVENTION.instruction)
    }

    /// Leaves the tracee as it was, apart from the effects of the calls.
    pub fn finish(mut self) -> nix::Result<()> {
        for fd in std::mem::take(&mut self.descriptors) {
            self.call_with(libc::SYS_close, &[fd as u64])?;
        }
        for mapping in std::mem::take(&mut self.mappings) {
            self.call_with(libc::SYS_munmap, &[mapping.start, mapping.end - mapping.start])?;
        }
        self.replaced_code.map_or(Ok(()), |code| self.write_code(code))?;
        self.exchange_registers(libc::PTRACE_SETREGSET as _, self.registers)?;
        self.block_signals(self.signal_mask)
    }

    /// Like `finish`, and gives the call after which the tracee had stopped this result.
    pub fn finish_call(mut self, result: nix::Result<i64>) -> nix::Result<()> {
        self.registers[CONVENTION.result] = result.unwrap_or_else(|errno| -(errno as i64)) as u64;
        self.finish()
    }

    pub fn call(&mut self, number: libc::c_long, arguments: &[Arg]) -> nix::Result<i64> {
        let values = arguments.iter().map(|argument| self.put(*argument));
        let values = values.collect::<nix::Result<Vec<_>>>()?;
        self.call_with(number, &values)
    }

    fn call_with(&mut self, number: libc::c_long, values: &[u64]) -> nix::Result<i64> {
        let mut registers = self.registers;
        registers[CONVENTION.program_counter] = self.instruction;
        registers[CONVENTION.number] = number as u64;
        for (position, index) in CONVENTION.arguments.into_iter().enumerate() {
            registers[index] = values.get(position).copied().unwrap_or(0);
        }
        loop {
            self.exchange_registers(libc::PTRACE_SETREGSET as _, registers)?;
            self.stopped.run_to_syscall_stop()?;
            // Whoever can write to the tracee's memory can make it start another call.
            let started = self.read_registers()?;
            if started[CONVENTION.started_number] != number as u64
                || CONVENTION.arguments.iter().any(|index| started[*index] != registers[*index])
                || self.write_arguments().is_err()
            {
                self.stopped.send_kill();
                return Err(Errno::EPERM);
            }
            self.stopped.run_to_syscall_stop()?;
            match self.read_registers()?[CONVENTION.result] as i64 {
                result if RESTARTS.contains(&result) => {}
                result @ -4095..0 => return Err(Errno::from_raw(-result as i32)),
                result => return Ok(result),
            }
        }
    }

    /// Loads another program, which also stays stopped before its first instruction.
    pub fn exec(&mut self, path: &[u8], argv: &[Vec<u8>], env: &[Vec<u8>]) -> nix::Result<()> {
        self.call(libc::SYS_execve, &[Arg::Text(path), Arg::List(argv), Arg::List(env)])?;
        self.take_over_program()
    }

    /// Returns the value by which a call refers to `argument`.
    pub fn put(&mut self, argument: Arg) -> nix::Result<u64> {
        match argument {
            Arg::Int(number) => Ok(number as u64),
            Arg::Text(text) => self.put_bytes(&[text, &[0]].concat()),
            Arg::Words(words) => {
                self.put_bytes(&Vec::from_iter(words.iter().flat_map(|word| word.to_ne_bytes())))
            }
            Arg::List(strings) => {
                let mut next = self.put(Arg::Text(&strings.join(&0)))?;
                let addresses = strings.iter().map(|string| {
                    let after = next + string.len() as u64 + 1;
                    std::mem::replace(&mut next, after)
                });
                self.put(Arg::Words(&Vec::from_iter(addresses.chain([0]))))
            }
        }
    }

    fn put_bytes(&mut self, bytes: &[u8]) -> nix::Result<u64> {
        let length = (bytes.len() as u64).next_multiple_of(8);
        if length > self.free.end - self.free.start {
            let size = length.next_multiple_of(MAPPING_BYTES);
            let protection = (libc::PROT_READ | libc::PROT_WRITE) as u64;
            let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64;
            let start = self.call_with(MMAP, &[0, size, protection, flags, u64::MAX])? as u64;
            self.free = start..start + size;
            self.mappings.push(self.free.clone());
        }
        let address = self.free.start;
        self.free.start += length;
        self.unwritten.extend(bytes);
        self.unwritten.resize(self.unwritten.len().next_multiple_of(8), 0);
        Ok(address)
    }

    fn write_arguments(&mut self) -> nix::Result<()> {
        let bytes = std::mem::take(&mut self.unwritten);
        let place = RemoteIoVec { base: self.free.start as usize - bytes.len(), len: bytes.len() };
        match bytes.is_empty()
            || process_vm_writev(self.pid(), &[IoSlice::new(&bytes)], &[place])? == bytes.len()
        {
            true => Ok(()),
            false => Err(Errno::EFAULT),
        }
    }

    /// Reads the word at an address that `put` returned.
    pub fn read_word(&self, address: u64) -> nix::Result<u64> {
        let (mut word, place) = ([0; 8], RemoteIoVec { base: address as usize, len: 8 });
        process_vm_readv(self.pid(), &mut [IoSliceMut::new(&mut word)], &[place])?;
        Ok(u64::from_ne_bytes(word))
    }

    /// Makes a call that opens a descriptor, which must be close-on-exec. It stays open until `exec` or
    /// `finish`.
    pub fn open(&mut self, number: libc::c_long, arguments: &[Arg]) -> nix::Result<RawFd> {
        let fd = self.call(number, arguments)? as RawFd;
        self.descriptors.push(fd);
        Ok(fd)
    }

    /// Gives the tracee a copy of `file`, and returns its number there. It stays open across `exec`.
    pub fn pass(&mut self, file: impl AsFd) -> nix::Result<RawFd> {
        let pair = self.put(Arg::Words(&[0]))?;
        let kind = [libc::AF_UNIX as u64, (libc::SOCK_STREAM | libc::SOCK_CLOEXEC) as u64, 0, pair];
        self.call_with(libc::SYS_socketpair, &kind)?;
        let pair = self.read_word(pair)?;
        let (sending, receiving) = (pair as RawFd, (pair >> 32) as RawFd);
        descriptor::send(PidFd::open(self.pid())?.duplicate(sending)?, 0, file)?;

        // These are a `cmsghdr` with one descriptor behind it, an `iovec` and a `msghdr`.
        let control = self.put(Arg::Words(&[0, 0, u64::MAX]))?;
        let byte = self.put(Arg::Words(&[0]))?;
        let data = self.put(Arg::Words(&[byte, 1]))?;
        let message = Arg::Words(&[0, 0, data, 1, control, 24, 0]);
        let flags = Arg::int(libc::MSG_DONTWAIT);
        self.call(libc::SYS_recvmsg, &[Arg::int(receiving), message, flags])?;
        let copy = self.read_word(control + 16)? as RawFd;
        self.descriptors.extend([sending, receiving]);
        if copy < 0 { Err(Errno::EMFILE) } else { Ok(copy) }
    }

    fn write_code(&self, code: u64) -> nix::Result<()> {
        let (pid, start) = (self.pid().as_raw(), self.instruction);
        // SAFETY: the address is the tracee's, and the word is passed by value.
        let result =
            unsafe { libc::syscall(libc::SYS_ptrace, libc::PTRACE_POKETEXT, pid, start, code) };
        Errno::result(result).map(drop)
    }

    /// Makes a request that reads or fills in one word, and returns the word.
    fn exchange_word(&self, request: u32, address: u64, mut word: u64) -> nix::Result<u64> {
        let (pid, request) = (self.pid().as_raw(), request as libc::c_long);
        // SAFETY: each request that is made here accesses eight bytes of this process.
        let result =
            unsafe { libc::syscall(libc::SYS_ptrace, request, pid, address, &raw mut word) };
        Errno::result(result).map(|_| word)
    }

    fn read_registers(&self) -> nix::Result<Registers> {
        self.exchange_registers(libc::PTRACE_GETREGSET as _, self.registers)
    }

    fn exchange_registers(&self, request: u32, mut all: Registers) -> nix::Result<Registers> {
        let (pid, request) = (self.pid().as_raw(), request as libc::c_long);
        let mut place =
            libc::iovec { iov_base: all.as_mut_ptr().cast(), iov_len: size_of_val(&all) };
        let general = libc::c_long::from(libc::NT_PRSTATUS);
        // SAFETY: the kernel accesses at most `iov_len` bytes.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_ptrace, request, pid, general, &raw mut place)
        })?;
        // A 32-bit program has smaller registers.
        if IS_SUPPORTED && place.iov_len == size_of_val(&all) {
            Ok(all)
        } else {
            Err(Errno::ENOEXEC)
        }
    }
}
