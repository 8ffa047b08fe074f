//! A seccomp sandbox in which a process can only compute and use its open descriptors.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
use nix::errno::Errno;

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

const PERMITTED: &[libc::c_long] = &[
    libc::SYS_read,
    libc::SYS_write,
    libc::SYS_exit_group,
    libc::SYS_brk,
    #[cfg(target_pointer_width = "64")]
    libc::SYS_mmap,
    #[cfg(target_pointer_width = "32")]
    libc::SYS_mmap2,
    libc::SYS_mremap,
    libc::SYS_munmap,
    libc::SYS_futex,
    libc::SYS_getrandom,
    // Checking a certificate's period of validity needs the time.
    libc::SYS_clock_gettime,
    #[cfg(target_pointer_width = "32")]
    403, // clock_gettime64
];

/// Irreversibly sandboxes the calling thread. Calls outside `PERMITTED` then fail with `ENOSYS`.
pub fn enter() -> nix::Result<()> {
    let step = |code: u32, k: u32, jt: u8| sock_filter { code: code as u16, jt, jf: 0, k };
    let load = |offset: usize| step(BPF_LD | BPF_W | BPF_ABS, offset as u32, 0);
    let skip_if = |value: u32, count: usize| step(BPF_JMP | BPF_JEQ | BPF_K, value, count as u8);
    let refuse = step(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32, 0);

    let mut program =
        vec![load(std::mem::offset_of!(libc::seccomp_data, arch)), skip_if(ABI, 1), refuse];
    program.push(load(std::mem::offset_of!(libc::seccomp_data, nr)));
    for (index, number) in PERMITTED.iter().enumerate() {
        program.push(skip_if(*number as u32, PERMITTED.len() - index));
    }
    program.extend([refuse, step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0)]);

    nix::sys::prctl::set_no_new_privs()?;
    let description = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    // SAFETY: the kernel copies the `len` instructions.
    let result = unsafe {
        libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, 0, &raw const description)
    };
    Errno::result(result).map(drop)
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    #[test]
    fn it_can_allocate_and_write_but_open_nothing() {
        let (mut ours, mut theirs) = std::io::pipe().unwrap();
        // The filter applies to this thread only. It blocks even `exit`, so the thread parks.
        std::thread::spawn(move || {
            super::enter().unwrap();
            let opened =
                std::fs::File::open("/dev/null").map(drop).map_err(|error| error.raw_os_error());
            let bound = std::os::unix::net::UnixDatagram::unbound().is_ok();
            theirs.write_all(&[u8::from(opened == Err(Some(libc::ENOSYS))), bound.into()]).unwrap();
            loop {
                std::thread::park();
            }
        });
        let mut results = [9; 2];
        ours.read_exact(&mut results).unwrap();
        assert_eq!(results, [1, 0]);
    }
}
