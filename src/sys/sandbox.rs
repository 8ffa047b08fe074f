//! A seccomp sandbox in which a process can only compute and use its open descriptors.

use nix::errno::Errno;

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
    let mut program = super::call_filter::compile(&[], PERMITTED);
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
