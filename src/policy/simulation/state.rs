//! The state of a simulated process: its user, its directory and its environment.

use base::text::{sanitized, to_utf8};
use command::{
    inheritance::Inheritance,
    sudo::{self, Invocation, SudoAction},
    user_switchers::{PlainSwitch, UserSwitcher},
    variables::{CHECKED, NamePatterns, split, stock_sudo_keeps},
};
use host::{
    accounts,
    paths::{self, PathWalk, basename},
};
use nix::unistd::User;
use std::path::PathBuf;

/// Stands for a user whom the host does not know.
pub const UNKNOWN_UID: u32 = u32::MAX - 1;
const LOGIN_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
const SECURE_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// What sudo removes even under `-E`: its `env_delete`.
const REMOVED_BY_SUDO: &str = "IFS CDPATH LOCALDOMAIN RES_OPTIONS HOSTALIASES NLSPATH PATH_LOCALE \
    LD_* _RLD* TERMINFO TERMINFO_DIRS TERMPATH TERMCAP ENV BASH_ENV PS4 GLOBIGNORE BASHOPTS SHELLOPTS \
    JAVA_TOOL_OPTIONS PERLIO_DEBUG PERLLIB PERL5LIB PERL5OPT PERL5DB FPATH NULLCMD READNULLCMD \
    ZDOTDIR TMPPREFIX PYTHONHOME PYTHONPATH PYTHONINSPECT PYTHONUSERBASE RUBYLIB RUBYOPT";
const PATH_OF_DOAS: &str = "/bin:/sbin:/usr/bin:/usr/sbin:/usr/local/bin:/usr/local/sbin";
const PATH_OF_PKEXEC: &str = "/usr/sbin:/usr/bin:/sbin:/bin";
const KEPT_BY_DOAS: &str = "DISPLAY TERM";
const KEPT_BY_PKEXEC: &str = "SHELL LANG LANGUAGE LINGUAS LC_* TERM COLORTERM";

#[derive(Clone)]
pub struct ProcessState {
    pub(super) login_user: String,
    /// The name and uid of the user that the process runs as. `None` for the login user.
    pub(super) run_as: Option<(String, u32)>,
    /// The group from `sudo -g`, if any.
    pub(super) group: String,
    pub(super) cwd: PathBuf,
    pub(super) environment: Vec<Vec<u8>>,
    /// What the running program passes on.
    pub(super) inheritance: Inheritance,
    pub sudoers: Sudoers,
}

/// The settings that decide which program sudo starts, and where. The default is a stock sudoers.
#[derive(Clone, Default)]
pub struct Sudoers {
    pub secure_path: Option<String>,
    pub runcwd: Option<String>,
}

/// Looks up an account by name or uid.
fn account(name: &str) -> Option<User> {
    name.parse().map_or_else(|_| accounts::by_name(name).ok().flatten(), accounts::by_uid)
}

/// What sudo and the like put into the environment about the user that they switch to.
struct TargetAccount {
    name: String,
    home: Vec<u8>,
    shell: Vec<u8>,
}

impl ProcessState {
    /// A login's shell, with the variables that sshd and that shell give every login.
    pub fn of_login(user: &str, home: &str, shell: &str, cwd: PathBuf) -> Self {
        let environment = [
            format!("USER={user}"),
            format!("LOGNAME={user}"),
            format!("HOME={home}"),
            format!("SHELL={shell}"),
            format!("PATH={LOGIN_PATH}"),
            format!("PWD={}", cwd.display()),
            "SHLVL=1".into(),
            "_=/usr/bin/sudo".into(),
            "SSH_CLIENT=192.0.2.1 1024 22".into(),
            "SSH_CONNECTION=192.0.2.1 1024 192.0.2.2 22".into(),
        ];
        Self {
            login_user: user.into(),
            run_as: None,
            group: String::new(),
            cwd: PathWalk::new(&cwd).resolved,
            environment: environment.map(String::into_bytes).into(),
            inheritance: Inheritance::default(),
            sudoers: Sudoers::default(),
        }
    }

    /// Switches user, as if `sudo -u NAME` had been permitted.
    pub fn become_user(&mut self, name: &str) {
        self.switch_to(name);
        self.environment.clear();
        self.inheritance.user_sudo_group = Some(String::new());
    }

    fn switch_to(&mut self, name: &str) -> TargetAccount {
        let account = account(name);
        let name = account.as_ref().map_or(name, |account| &account.name);
        let known = account.as_ref().map(|account| account.uid.as_raw());
        let uid = known.or(name.parse().ok()).unwrap_or(UNKNOWN_UID - 1);
        self.run_as = (name != self.login_user).then(|| (name.into(), uid));
        let path = |path: fn(&User) -> &PathBuf, default: &str| {
            account.as_ref().map_or(default.into(), |user| paths::to_bytes(path(user)).to_vec())
        };
        let (home, shell) = (path(|user| &user.dir, "/"), path(|user| &user.shell, "/bin/bash"));
        TargetAccount { name: name.into(), home, shell }
    }

    /// Sets the variables that sudo, doas and pkexec all set.
    fn set_target_variables(&mut self, target: &TargetAccount, path: &str) {
        if self.get(b"SHELL").is_none() {
            self.set(&[b"SHELL=", &target.shell[..]].concat());
        }
        let name = &target.name;
        for entry in [format!("PATH={path}"), format!("USER={name}"), format!("LOGNAME={name}")] {
            self.set(entry.as_bytes());
        }
    }

    pub(super) fn get(&self, name: &[u8]) -> Option<&[u8]> {
        let mut entries = self.environment.iter().map(|entry| split(entry));
        entries.find(|(known, _)| *known == name).map(|(_, value)| value)
    }

    pub(super) fn unset(&mut self, name: &[u8]) {
        self.environment.retain(|entry| split(entry).0 != name);
    }

    pub fn set(&mut self, entry: &[u8]) {
        self.unset(split(entry).0);
        self.environment.push(entry.into());
    }

    pub(super) fn enter(&mut self, directory: &[u8]) {
        self.cwd = PathWalk::new(&self.cwd.join(paths::from_bytes(directory))).resolved;
    }

    /// Does what a stock sudo does before its exec, and returns the program and its `argv`.
    pub(super) fn run_sudo(&mut self, sudo: Invocation) -> (Vec<u8>, Vec<Vec<u8>>) {
        let caller = self.clone();
        let caller_name = caller.run_as.as_ref().map_or(&caller.login_user, |(name, _)| name);
        let only_the_group = sudo.group.is_some() && sudo.user.is_none();
        let name = if only_the_group { caller_name.clone() } else { to_utf8(sudo.target()) };
        let target = self.switch_to(&name);
        self.group = sudo.group.as_ref().map(sanitized).unwrap_or_default();
        let TargetAccount { home, shell, .. } = &target;

        let removed = NamePatterns(REMOVED_BY_SUDO);
        self.environment.retain(|entry| match split(entry) {
            (name, value) if stock_sudo_keeps(name, value) => true,
            (name, value) => {
                let is_removed = removed.matches(name) || CHECKED.matches(name);
                sudo.preserves_all && !is_removed && !value.starts_with(b"()")
            }
        });
        if !sudo.preserves_all || sudo.sets_home {
            self.set(&[b"HOME=", &home[..]].concat());
        }
        let Sudoers { secure_path, runcwd } = &caller.sudoers;
        self.set_target_variables(&target, secure_path.as_deref().unwrap_or(SECURE_PATH));
        self.set(format!("SUDO_USER={caller_name}").as_bytes());
        for name in &sudo.preserved {
            if let Some(value) = caller.get(name) {
                self.set(&[name, &b"="[..], value].concat());
            }
        }
        sudo.variables.iter().for_each(|entry| self.set(entry));

        if let Some(directory) = &sudo.directory {
            self.enter(directory);
        } else if let Some(directory) = runcwd.as_ref().filter(|dir| dir.starts_with('/')) {
            self.enter(directory.as_bytes());
        } else if (sudo.action == SudoAction::LoginShell || runcwd.as_deref() == Some("~"))
            && paths::from_bytes(home).is_dir()
        {
            self.enter(home);
        }
        let text =
            (!sudo.operands.is_empty()).then(|| [b"-c".into(), sudo::shell_text(&sudo.operands)]);
        let (program, start) = match sudo.action {
            SudoAction::Shell => {
                let shell = caller.get(b"SHELL").unwrap_or(b"/bin/bash").to_vec();
                (shell.clone(), vec![shell])
            }
            SudoAction::LoginShell => {
                let mut start = vec![[b"-", basename(shell)].concat()];
                // With `-c`, bash needs this option to read the profile.
                start.extend(
                    (text.is_some() && shell.ends_with(b"/bash")).then(|| "--login".into()),
                );
                (shell.clone(), start)
            }
            _ => return (sudo.operands.first().cloned().unwrap_or_default(), sudo.operands),
        };
        (program, start.into_iter().chain(text.into_iter().flatten()).collect())
    }

    /// Does what a stock doas or pkexec does before its exec, and returns that exec's `argv`.
    pub(super) fn switch_user(&mut self, switch: &PlainSwitch) -> Vec<Vec<u8>> {
        let callers_shell = self.get(b"SHELL").map(Vec::from);
        let target = self.switch_to(&switch.target);
        let (kept, path, shell) = match switch.program {
            UserSwitcher::Doas => {
                (KEPT_BY_DOAS, PATH_OF_DOAS, callers_shell.unwrap_or("/bin/bash".into()))
            }
            UserSwitcher::Pkexec => (KEPT_BY_PKEXEC, PATH_OF_PKEXEC, target.shell.clone()),
        };
        let kept = NamePatterns(kept);
        self.environment.retain(|entry| kept.matches(split(entry).0));
        self.set(&[b"HOME=", &target.home[..]].concat());
        self.set_target_variables(&target, path);
        if !switch.keeps_directory {
            self.enter(&target.home);
        }
        if switch.command.is_empty() { vec![shell] } else { switch.command.into() }
    }
}
