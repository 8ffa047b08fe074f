//! Whether a confined command has plainly failed for another reason than its confinement. The kernel
//! does not say which calls it has refused, so this goes by the arguments. No verdict depends on it.

use host::{
    paths,
    programs::{self, Fact, FileAccess},
};
use rpc::proto::{Confinement, Exec};
use std::{io::ErrorKind, path::Component};

const ALWAYS_OPEN: &str = "/dev/null /dev/zero /dev/full /dev/stdin /dev/stdout /dev/stderr";

/// True for a program that only works on the files that it is given, if it may use all of those.
/// The thread must have the user's permissions.
pub fn stays_inside(exec: &Exec, Confinement { read, write, .. }: &Confinement) -> bool {
    let has_any = |options: &str| {
        options.split(' ').any(|one| exec.args.iter().any(|arg| arg.starts_with(one.as_bytes())))
    };
    let access = programs::facts(&exec.command).fold(None, |found, fact| match fact {
        Fact::Files(FileAccess::WritesWith(options)) if !has_any(options) => {
            Some(FileAccess::Reads)
        }
        Fact::Files(access) => Some(access),
        Fact::FileTool => found.or(Some(FileAccess::Writes)),
        _ => found,
    });
    let Some(access) = access else { return false };
    let values = exec.args.iter().filter_map(|arg| arg.rsplit(|byte| *byte == b'=').next());
    let is_file =
        |value: &&[u8]| !value.starts_with(b"-") && !programs::is_listed(ALWAYS_OPEN, value);
    let mut operands = Vec::from_iter(values.filter(is_file));
    if !operands.iter().any(|operand| operand.contains(&b'/')) {
        operands.insert(0, b".");
    }
    operands.iter().enumerate().all(|(at, operand)| {
        let is_last = at + 1 == operands.len();
        let only_reads = access == FileAccess::Reads || (access == FileAccess::Copies && !is_last);
        let given = paths::from_bytes(&exec.cwd).join(paths::from_bytes(operand));
        let path = match given.canonicalize() {
            Ok(path) => path,
            Err(error) if only_reads && error.kind() == ErrorKind::NotFound => return true,
            Err(_) => {
                match given.parent().and_then(|dir| dir.canonicalize().ok()).zip(given.file_name())
                {
                    Some((dir, name)) if !given.is_symlink() => dir.join(name),
                    None if given.components().all(|part| part != Component::ParentDir) => given,
                    _ => return false,
                }
            }
        };
        write.iter().chain(read.iter().filter(|_| only_reads)).any(|dir| path.starts_with(dir))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::words;

    #[test]
    fn only_known_programs_on_permitted_files_are_cleared() {
        let (read, write) = (vec!["/usr/bin".into()], vec!["/usr/share".into()]);
        let confinement = Confinement { read, write, ..Confinement::default() };
        for (line, expected) in [
            ("tail -n 5 /usr/bin/missing", true),
            ("grep pattern /usr/bin/env /etc/missing", true),
            ("cp /usr/bin/env /usr/share/new", true),
            ("ln /usr/share/a /usr/bin/../share/b", true),
            ("tail /usr/bin/env /etc/passwd", false),
            ("tail /usr/bin/../../etc/passwd", false),
            ("grep -r pattern", false),
            ("tee /usr/bin/new", false),
            ("dd of=/usr/bin/new", false),
            ("sed -i s/a/b/ /usr/bin/env", false),
            ("awk -f /usr/bin/env", false),
        ] {
            let (mut args, cwd) = (words(line), "/".into());
            let exec = Exec { command: args.remove(0), args, cwd, ..Exec::default() };
            assert_eq!(stays_inside(&exec, &confinement), expected, "{line}");
        }
    }
}
