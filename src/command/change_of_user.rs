//! Describes an exec of sudo, doas or pkexec by what its command line will do.

use super::{
    describe::{describe, describe_sudo},
    program::Program,
    sudo::Invocation,
    user_switchers::PlainSwitch,
};
use rpc::proto::Alias;

impl Program {
    /// If the executable is sudo, reads its command line and describes the exec accordingly.
    pub(super) fn read_sudo_line(&mut self, environment: &[Vec<u8>]) -> Option<Invocation> {
        if !self.is_sudo() {
            return None;
        }
        let sudo = Invocation::parse(&self.argv, Some(environment));
        if self.is_script() && sudo.is_plain() {
            return Some(sudo);
        }
        if self.is_script() {
            // A `#!` line can name sudoedit, and a rule for the script must not permit that.
            let (own, _) = describe(self.executable(), &self.argv);
            let exec = &mut self.exec;
            let command = std::mem::replace(&mut exec.command, own.command);
            let args = std::mem::replace(&mut exec.args, own.args);
            exec.aliases.push(Alias::for_servers_too(&command, &args));
            exec.identity.clear();
            self.command_file = Some(self.executable().id());
        }
        let is_genuine = self.is_genuine_setuid();
        describe_sudo(&mut self.exec, sudo.clone(), is_genuine);
        Some(sudo)
    }

    /// The command line of the host's doas or pkexec, if it is plain.
    pub fn plain_switch(&self) -> Option<PlainSwitch<'_>> {
        PlainSwitch::parse(&self.exec.command, &self.exec.args)
            .filter(|_| !self.is_script() && self.is_genuine_setuid())
    }

    /// Whether the executable is the setuid program that its name stands for. Only then can a rule
    /// count on it to change the user and make an exec, which is authorized separately.
    fn is_genuine_setuid(&self) -> bool {
        self.is_setuid() && self.is_system_executable()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{caller::Caller, lookup::ProgramFile, target::Target};
    use testing::words;

    /// An exec of a program that is said to be at the first word of `line`.
    fn program(line: &str, is_setuid: bool, is_on_host: bool) -> Program {
        let argv = words(line);
        let mut file = ProgramFile::new(tempfile::tempfile().unwrap()).unwrap();
        (file.path, file.is_on_host) = (line.split(' ').next().unwrap().into(), is_on_host);
        file.mode = if is_setuid { 0o4755 } else { 0o755 };
        file.head[..4].copy_from_slice(b"\x7fELF");
        let (caller, target) =
            (Caller::of(nix::unistd::Pid::this()).unwrap(), Target::path(&argv[0]));
        Program::resolve(&caller, file, &target, argv, ("/".into(), None), None, false).unwrap()
    }

    #[test]
    fn only_a_setuid_program_in_the_hosts_own_directories_is_genuine() {
        for (dir, is_setuid, is_on_host, is_genuine) in [
            ("/usr/bin", true, true, true),
            ("/usr/bin", false, true, false),
            ("/usr/bin", true, false, false),
            ("/tmp", true, true, false),
        ] {
            let mut sudo = program(&format!("{dir}/sudo id"), is_setuid, is_on_host);
            sudo.read_sudo_line(&[]).unwrap();
            assert_eq!(sudo.exec.sudo.unwrap().is_system_sudo, is_genuine, "{dir}");
            let doas = program(&format!("{dir}/doas id"), is_setuid, is_on_host);
            assert_eq!(doas.plain_switch().is_some(), is_genuine, "{dir}");
        }
    }
}
