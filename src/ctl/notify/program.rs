//! Runs the site's program for one record, without privilege.

use base::error::{Context, Result};
use daemon_config::notify::{NotifyConfig, NotifyEvent};
use host::{accounts, root_files::RootPath};
use nix::{
    sys::{
        memfd::{MFdFlags, memfd_create},
        signal::{SigSet, Signal, killpg},
    },
    unistd::{Pid, User},
};
use std::{
    fs::File,
    os::unix::{fs::FileExt, process::CommandExt},
    process::{Command, Stdio},
    time::Duration,
};
use sys::{credentials::Credentials, pidfd::PidFd};

const DEFAULT_USER: &str = "nobody";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// `EX_DATAERR` of sysexits.h.
const REJECTED: i32 = 65;
const PASSED_ON: [&str; 6] =
    ["https_proxy", "http_proxy", "no_proxy", "HTTPS_PROXY", "HTTP_PROXY", "NO_PROXY"];

pub struct Program {
    config: NotifyConfig,
    user: User,
    credentials: Credentials,
}

#[derive(PartialEq)]
pub enum Delivery {
    Taken,
    /// The program can never send this record.
    Rejected,
}

impl Program {
    pub fn new(config: NotifyConfig) -> Result<Self> {
        let user = accounts::existing(config.user.as_deref().unwrap_or(DEFAULT_USER))
            .context("[notify]")?;
        if user.uid.is_root() {
            bail!("[notify]: the program reads users' text, so its `user` cannot be root");
        }
        if config.events.is_empty() {
            bail!("[notify]: `events` is empty");
        }
        let credentials = accounts::credentials(&user.name, user.uid, user.gid)?;
        let program = Self { config, user, credentials };
        program.check_files().map(|_| program)
    }

    /// Returns the secret. It is read for each record, so that it can be replaced.
    fn check_files(&self) -> Result<Option<String>> {
        let NotifyConfig { program, secret_file, .. } = &self.config;
        if !program.is_file() {
            bail!("[notify]: there is no program {}", program.display());
        }
        // Whoever can replace it gets the records and the secret.
        RootPath::checked(program).context(format_args!(
            "[notify]: others than root can replace {}",
            program.display()
        ))?;
        let read = |path| tacacs::secret_file::load_secret(path, |text| Ok(text.trim().to_owned()));
        secret_file.as_deref().map(read).transpose()
    }

    pub fn give(&self, event: NotifyEvent, record: &[u8]) -> Result<Delivery> {
        let (secret, name) = (self.check_files()?, self.config.program.display());
        // Unlike a pipe, this does not wait for a program that reads nothing.
        let input = File::from(memfd_create("record", MFdFlags::MFD_CLOEXEC).context("memfd")?);
        input.write_all_at(record, 0).context("memfd")?;
        let mut command = Command::new(&*self.config.program);
        command.args(&self.config.args).current_dir("/").process_group(0);
        command.stdin(input).stdout(Stdio::null()).env_clear();
        command
            .envs(std::env::vars_os().filter(|(name, _)| PASSED_ON.iter().any(|one| name == one)));
        command.env("HOME", &self.user.dir).envs(secret.map(|text| ("NOTIFY_SECRET", text)));
        command.envs([
            ("PATH", "/usr/local/bin:/usr/bin:/bin"),
            ("LANG", "C.UTF-8"),
            ("USER", &self.user.name),
            ("NOTIFY_EVENT", event.word()),
        ]);
        let credentials = self.credentials.clone();
        sys::process::before_exec(&mut command, move || {
            SigSet::empty().thread_set_mask()?;
            credentials.switch_permanently()?;
            Ok(nix::sys::prctl::set_no_new_privs()?)
        });
        let mut child = command.spawn().context(format_args!("cannot run {name}"))?;
        let (pid, time_limit) = (
            Pid::from_raw(child.id().cast_signed()),
            self.config.timeout_ms.map_or(DEFAULT_TIMEOUT, Duration::from),
        );
        let has_ended = PidFd::open(pid).is_ok_and(|handle| handle.exits_within(time_limit));
        if !has_ended {
            let _ = (killpg(pid, Signal::SIGKILL), child.kill());
        }
        match child.wait().context(&name)? {
            status if status.success() => Ok(Delivery::Taken),
            status if status.code() == Some(REJECTED) => Ok(Delivery::Rejected),
            _ if !has_ended => bail!("{name} has not ended within {} ms", time_limit.as_millis()),
            status => bail!("{name} fails with {status}"),
        }
    }
}
