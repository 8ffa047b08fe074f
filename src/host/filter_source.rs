//! The seccomp filter's rules. `build.rs` compiles them, so that the setuid program carries the
//! finished BPF and neither links libseccomp nor spends a login's time in it.

use libseccomp::{
    ScmpAction, ScmpArch, ScmpArgCompare, ScmpCompareOp, ScmpFilterContext, ScmpSyscall,
};
use std::{error::Error, fmt::Write, fs, path::Path};

const EPERM: i32 = 1;
const NEW_LISTENER: u64 = 1 << 3;
/// A `prctl` option and an errno that no kernel uses. The filter answers the one with the other,
/// which tells a wrapper that it was started inside a supervised session.
const MARKER_OPTION: u64 = 0x5357_5250;
const MARKER_ERRNO: i32 = 3917;

/// Every ABI of a target: libseccomp's name, the kernel's `AUDIT_ARCH_*`, the size of a pointer.
fn abis(target: &str) -> Option<&'static [(ScmpArch, u32, usize)]> {
    const I386: (ScmpArch, u32, usize) = (ScmpArch::X86, 0x4000_0003, 4);
    const ARM: (ScmpArch, u32, usize) = (ScmpArch::Arm, 0x4000_0028, 4);
    Some(match target {
        "x86_64" | "x86" => {
            &[(ScmpArch::X8664, 0xc000_003e, 8), (ScmpArch::X32, 0xc000_003e, 4), I386]
        }
        "aarch64" | "arm" => &[(ScmpArch::Aarch64, 0xc000_00b7, 8), ARM],
        "riscv64" => &[(ScmpArch::Riscv64, 0xc000_00f3, 8)],
        _ => return None,
    })
}

/// Writes `filter.bpf`, and `filter.rs` with the constants that go with it.
pub fn compile(target: &str, out: &Path) -> Result<(), Box<dyn Error>> {
    let abis = abis(target).ok_or(format!("no seccomp filter is defined for {target}"))?;
    // What the build machine's own kernel supports does not matter.
    libseccomp::set_api(5)?;
    let mut filter = ScmpFilterContext::new(ScmpAction::Allow)?;
    filter.set_act_badarch(ScmpAction::KillProcess)?;
    filter.remove_arch(ScmpArch::native())?;
    for (arch, ..) in abis {
        filter.add_arch(*arch)?;
    }

    let call = ScmpSyscall::from_name;
    for exec in ["execve", "execveat"] {
        filter.add_rule(ScmpAction::Notify, call(exec)?)?;
    }
    // Each of these lets a process steer another, or stall the supervisor's read of its memory.
    for forbidden in ["ptrace", "process_vm_writev", "pidfd_getfd", "userfaultfd"] {
        filter.add_rule(ScmpAction::Errno(EPERM), call(forbidden)?)?;
    }
    // Once the supervisor is dead, a listener of the user's own could approve every exec.
    let listens = ScmpArgCompare::new(1, ScmpCompareOp::MaskedEqual(NEW_LISTENER), NEW_LISTENER);
    filter.add_rule_conditional(ScmpAction::Errno(EPERM), call("seccomp")?, &[listens])?;
    let marker = ScmpArgCompare::new(0, ScmpCompareOp::Equal, MARKER_OPTION);
    filter.add_rule_conditional(ScmpAction::Errno(MARKER_ERRNO), call("prctl")?, &[marker])?;
    filter.export_bpf(fs::File::create(out.join("filter.bpf"))?)?;

    let mut code = format!(
        "const MARKER_OPTION: i32 = {MARKER_OPTION};\n\
         const MARKER_ERRNO: i32 = {MARKER_ERRNO};\n\
         const EXEC_CALLS: &[ExecCall] = &[\n"
    );
    for (arch, audit_arch, pointer_size) in abis {
        for (name, takes_dirfd) in [("execve", false), ("execveat", true)] {
            let number = i32::from(ScmpSyscall::from_name_by_arch(name, *arch)?);
            writeln!(
                code,
                "ExecCall {{ audit_arch: {audit_arch}, number: {number}, \
                 pointer_size: {pointer_size}, takes_dirfd: {takes_dirfd} }},"
            )?;
        }
    }
    Ok(fs::write(out.join("filter.rs"), code + "];\n")?)
}
