//! Compiles a list of permitted system calls into a seccomp filter.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_RET, BPF_W, c_long,
    seccomp_data, sock_filter,
};
use nix::errno::Errno;
use std::mem::offset_of;

/// The kernel's `AUDIT_ARCH_*` for the ABI that this program is built for.
const ABI: u32 = if cfg!(target_arch = "x86_64") {
    0xc000_003e
} else if cfg!(target_arch = "aarch64") {
    0xc000_00b7
} else if cfg!(target_arch = "riscv64") {
    0xc000_00f3
} else if cfg!(target_arch = "arm") {
    0x4000_0028
} else {
    0x4000_0003
};

/// A test of the lower 32 bits of one argument, which are all that the kernel reads of an `int`.
#[derive(Clone, Copy)]
pub struct Test {
    argument: usize,
    mask: u32,
    value: u32,
    expects_equal: bool,
}

impl Test {
    pub fn is(argument: usize, value: u32) -> Self {
        Self { argument, mask: u32::MAX, value, expects_equal: true }
    }

    pub fn is_not(argument: usize, value: u32) -> Self {
        Self { expects_equal: false, ..Self::is(argument, value) }
    }

    pub fn has_any_of(argument: usize, bits: u32) -> Self {
        Self::is_not(argument, 0).masked(bits)
    }

    /// The same test of only these bits of the argument.
    pub fn masked(self, mask: u32) -> Self {
        Self { mask, ..self }
    }
}

/// Makes `call` fail with `errno` if all of `tests` are true.
pub struct Refusal {
    pub call: c_long,
    pub tests: Vec<Test>,
    pub errno: Errno,
}

fn step(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

fn load(offset: usize) -> sock_filter {
    step(BPF_LD | BPF_W | BPF_ABS, offset as u32)
}

/// Compares with `k`, and then skips the one or the other number of instructions.
fn jump(comparison: u32, k: u32, if_true: usize, if_false: usize) -> sock_filter {
    sock_filter { jt: if_true as u8, jf: if_false as u8, ..step(BPF_JMP | comparison, k) }
}

fn fail(errno: Errno) -> sock_filter {
    step(BPF_RET, libc::SECCOMP_RET_ERRNO | errno as u32)
}

/// `refusals` come first. Then any call that is not `permitted`, and every call of another ABI,
/// fails with `ENOSYS`, which makes programs fall back to older calls.
pub fn compile(refusals: &[Refusal], permitted: &[c_long]) -> Vec<sock_filter> {
    let load_number = load(offset_of!(seccomp_data, nr));
    let mut program =
        vec![load(offset_of!(seccomp_data, arch)), jump(BPF_JEQ, ABI, 1, 0), fail(Errno::ENOSYS)];
    // The kernel runs a new filter once for every call, so most should leave it early.
    let (checked, free) =
        permitted.iter().partition(|call| refusals.iter().any(|refusal| refusal.call == **call));
    program.push(load_number);
    program.extend(permit(free));
    for Refusal { call, tests, errno } in refusals {
        program.extend([load_number, jump(BPF_JEQ, *call as u32, 0, 3 * tests.len() + 1)]);
        for (index, test) in tests.iter().enumerate() {
            let rest = 3 * (tests.len() - index - 1) + 1;
            let (if_equal, if_different) = if test.expects_equal { (0, rest) } else { (rest, 0) };
            program.extend([
                load(offset_of!(seccomp_data, args) + 8 * test.argument),
                step(BPF_ALU | BPF_AND, test.mask),
                jump(BPF_JEQ, test.value, if_equal, if_different),
            ]);
        }
        program.push(fail(*errno));
    }
    program.push(load_number);
    program.extend(permit(checked));
    program.push(fail(Errno::ENOSYS));
    program
}

/// Permits the call if its number, which has been loaded, is one of `calls`.
fn permit(mut calls: Vec<c_long>) -> Vec<sock_filter> {
    calls.sort_unstable();
    let permit_run = |run: &[c_long]| {
        let (first, last) = (run[0] as u32, run[run.len() - 1] as u32);
        let allow = step(BPF_RET, libc::SECCOMP_RET_ALLOW);
        [jump(BPF_JGT, last, 2, 0), jump(BPF_JGE, first, 0, 1), allow]
    };
    calls.chunk_by(|one, next| next - one <= 1).flat_map(permit_run).collect()
}
