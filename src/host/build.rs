//! The seccomp filter's rules. This build script compiles them, so that the setuid program contains the
//! finished BPF, does not link libseccomp, and compiles nothing during a login.

#[path = "../sys/pam_protocol.rs"]
mod pam_protocol;

use libseccomp::{
    ScmpAction, ScmpArch, ScmpArgCompare, ScmpCompareOp, ScmpFilterContext, ScmpSyscall,
};
use pam_protocol::{MARKER_ERRNO, MARKER_OPTION};
use std::{env, error::Error, fmt::Write, fs, io, ops::Range, path::Path};

const EPERM: i32 = 1;
const EACCES: i32 = 13;
const ENOSYS: u32 = 38;
const SIGCHLD: u64 = 17;
const S_ISUID: u64 = 0o4000;
const S_ISGID: u64 = 0o2000;
const PTRACE_SEIZE: u64 = 0x4206;
const PTRACE_O_TRACESECCOMP: u64 = 1 << 7;
const PR_SET_MM: u64 = 35;
/// `PR_SET_MM_AUXV`, `PR_SET_MM_EXE_FILE` and `PR_SET_MM_MAP`.
const DISGUISING_MM_OPTIONS: [u64; 3] = [12, 13, 14];
const CLONE_NEWNS: u64 = 0x2_0000;
const NEW_LISTENER: u64 = 1 << 3;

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

/// Returns the instructions that fail `open_tree_attr` and every later call with `ENOSYS`.
/// libseccomp cannot name these calls, but their numbers are the same in every ABI, apart from the
/// bit that marks x32.
fn refuse_newer_calls() -> Vec<u8> {
    const NEWER_CALLS: Range<u32> = 467..512;
    const X32_BIT: u32 = 0x4000_0000;
    const LOAD: u16 = 0x20;
    const AND: u16 = 0x54;
    const JUMP_IF_AT_LEAST: u16 = 0x35;
    const RETURN: u16 = 0x06;
    const FAIL_WITH_ERRNO: u32 = 0x0005_0000;
    let encode = |(operation, skip_if_true, skip_if_false, value): (u16, u8, u8, u32)| {
        [&operation.to_le_bytes()[..], &[skip_if_true, skip_if_false], &value.to_le_bytes()]
            .concat()
    };
    let instructions = [
        (LOAD, 0, 0, 0),
        (AND, 0, 0, !X32_BIT),
        (JUMP_IF_AT_LEAST, 0, 2, NEWER_CALLS.start),
        (JUMP_IF_AT_LEAST, 1, 0, NEWER_CALLS.end),
        (RETURN, 0, 0, FAIL_WITH_ERRNO | ENOSYS),
    ];
    instructions.map(encode).concat()
}

/// The calls that a confined command's own filter cannot decide, and when. A process can have only one
/// listener, so the login's filter has to report them. See `wrapper::exec::confined_calls`.
fn for_confinement() -> Vec<(&'static str, Vec<Vec<ScmpArgCompare>>)> {
    let is_set = |argument| ScmpArgCompare::new(argument, ScmpCompareOp::NotEqual, 0);
    let with_bit =
        |mode, bit| vec![ScmpArgCompare::new(mode, ScmpCompareOp::MaskedEqual(bit), bit)];
    let with_set_id = |mode| vec![with_bit(mode, S_ISUID), with_bit(mode, S_ISGID)];
    let (always, with_id) = (|| vec![vec![]], |id| vec![vec![is_set(id)]]);
    vec![
        ("chmod", with_set_id(1)),
        ("fchmod", with_set_id(1)),
        ("fchmodat", with_set_id(2)),
        ("link", always()),
        ("linkat", always()),
        ("openat2", always()),
        ("prlimit64", vec![vec![is_set(0), is_set(2)]]),
        ("sched_setaffinity", with_id(0)),
        ("sched_setattr", with_id(0)),
        ("sched_setparam", with_id(0)),
        ("sched_setscheduler", with_id(0)),
        ("setpriority", with_id(1)),
        ("ioprio_set", with_id(1)),
    ]
}

/// Writes `filter.rs`, with a filter for each kind of login and the calls that notify.
fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=build.rs");
    compile(&env::var("CARGO_CFG_TARGET_ARCH")?, Path::new(&env::var("OUT_DIR")?))
}

fn compile(target: &str, out: &Path) -> Result<(), Box<dyn Error>> {
    let abis = abis(target).ok_or(format!("no seccomp filter is defined for {target}"))?;
    // What the build machine's own kernel supports does not matter.
    libseccomp::set_api(5)?;
    let call = ScmpSyscall::from_name;
    let has = |argument, mask, value| {
        ScmpArgCompare::new(argument, ScmpCompareOp::MaskedEqual(mask), value)
    };
    let mut code = String::from("const FILTERS: [&[u8]; 8] = [\n");
    for index in 0..8 {
        let [allows_debuggers, is_read_only, may_confine] = [1, 2, 4].map(|bit| index & bit != 0);
        let path = out.join(format!("filter-{index}.bpf"));
        writeln!(code, "include_bytes!({path:?}),")?;
        let mut filter = ScmpFilterContext::new(ScmpAction::Allow)?;
        filter.set_act_badarch(ScmpAction::KillProcess)?;
        filter.remove_arch(ScmpArch::native())?;
        for (arch, ..) in abis {
            filter.add_arch(*arch)?;
        }
        for exec in ["execve", "execveat"] {
            filter.add_rule(ScmpAction::Notify, call(exec)?)?;
        }
        // A handler for `SIGCHLD` can make an exec fail. See `wrapper::exec::sigchld`.
        let sets_a_handler =
            [has(0, u32::MAX.into(), SIGCHLD), ScmpArgCompare::new(1, ScmpCompareOp::NotEqual, 0)];
        filter.add_rule_conditional(ScmpAction::Notify, call("rt_sigaction")?, &sets_a_handler)?;

        for (name, alternatives) in for_confinement().into_iter().filter(|_| may_confine) {
            for conditions in alternatives {
                filter.add_rule_conditional(ScmpAction::Notify, call(name)?, &conditions)?;
            }
        }

        // sudo's `intercept` sees execs by `SECCOMP_RET_TRACE`, which our notification outranks. It
        // must fail with EACCES: it takes EPERM to mean an outer sudo, and continues unchecked.
        let seizes = ScmpArgCompare::new(0, ScmpCompareOp::Equal, PTRACE_SEIZE);
        if allows_debuggers {
            let for_seccomp = has(3, PTRACE_O_TRACESECCOMP, PTRACE_O_TRACESECCOMP);
            filter.add_rule_conditional(
                ScmpAction::Errno(EACCES),
                call("ptrace")?,
                &[seizes, for_seccomp],
            )?;
        } else {
            let does_not_seize = ScmpArgCompare::new(0, ScmpCompareOp::NotEqual, PTRACE_SEIZE);
            filter.add_rule_conditional(ScmpAction::Errno(EACCES), call("ptrace")?, &[seizes])?;
            filter.add_rule_conditional(
                ScmpAction::Errno(EPERM),
                call("ptrace")?,
                &[does_not_seize],
            )?;
            // These calls let a process control another, or stall the supervisor's memory reads.
            for forbidden in ["process_vm_writev", "pidfd_getfd", "userfaultfd"] {
                filter.add_rule(ScmpAction::Errno(EPERM), call(forbidden)?)?;
            }
        }
        // Once the supervisor is dead, a listener of the user's own could approve every exec.
        filter.add_rule_conditional(
            ScmpAction::Errno(EPERM),
            call("seccomp")?,
            &[has(1, NEW_LISTENER, NEW_LISTENER)],
        )?;
        // The supervisor identifies a running program by its executable and auxiliary vector.
        for option in DISGUISING_MM_OPTIONS {
            // The kernel reads both arguments as 32 bits.
            let arguments = [has(0, u32::MAX.into(), PR_SET_MM), has(1, u32::MAX.into(), option)];
            filter.add_rule_conditional(ScmpAction::Errno(EPERM), call("prctl")?, &arguments)?;
        }
        let marker = ScmpArgCompare::new(0, ScmpCompareOp::Equal, MARKER_OPTION as u64);
        filter.add_rule_conditional(ScmpAction::Errno(MARKER_ERRNO), call("prctl")?, &[marker])?;
        let mut file = fs::File::create(path)?;
        // Landlock does not check these calls, by which root could get round its read-only mounts.
        // `open_tree_attr` is another, and so might any later call be.
        if is_read_only {
            for forbidden in ["mount_setattr", "fsopen", "fspick", "fsmount", "open_by_handle_at"] {
                filter.add_rule(ScmpAction::Errno(EPERM), call(forbidden)?)?;
            }
            // Only the supervisor may move a process to other mounts. The type 0 stands for any.
            for kind in [has(1, u32::MAX.into(), 0), has(1, CLONE_NEWNS, CLONE_NEWNS)] {
                filter.add_rule_conditional(ScmpAction::Notify, call("setns")?, &[kind])?;
            }
            io::Write::write_all(&mut file, &refuse_newer_calls())?;
        }
        filter.export_bpf(file)?;
    }

    code += "];\nconst CALLS: &[NotifyingCall] = &[\n";
    for (arch, audit_arch, pointer_size) in abis {
        let kinds = [
            ("execve", "Execve"),
            ("execveat", "Execveat"),
            ("rt_sigaction", "Sigaction"),
            ("setns", "Setns"),
        ];
        let referred = for_confinement().into_iter().map(|(name, _)| (name, "ForConfinement"));
        for (name, kind) in kinds.into_iter().chain(referred) {
            let number = i32::from(ScmpSyscall::from_name_by_arch(name, *arch)?);
            writeln!(
                code,
                "NotifyingCall {{ audit_arch: {audit_arch}, number: {number}, \
                 pointer_size: {pointer_size}, kind: CallKind::{kind} }},"
            )?;
        }
    }
    Ok(fs::write(out.join("filter.rs"), code + "];\n")?)
}
