//! `sessionctl enable` and `disable`: a user's login shell, and the way back.

use super::{
    check,
    doctor::wrapper_fault,
    files::{Files, wrapper_program},
};
use crate::{
    base::error::{Context, Result},
    config::{authd::Method, wrapper::DEFAULT_SHELL},
    host::{accounts, filter, registry},
    rpc::{
        Client, Recorder, Trust,
        proto::{Login, Start, event::What},
    },
};
use nix::unistd::User;
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

const STORE: &str = "/var/lib/session-wrapper/shells.json";

/// The shells that users had before. A stored format.
#[derive(Serialize, Deserialize)]
struct Previous {
    v: u32,
    shells: BTreeMap<String, PathBuf>,
}

impl Previous {
    /// With the lock that keeps two runs from losing each other's entries.
    fn open() -> Result<(Self, fs::File)> {
        if !nix::unistd::geteuid().is_root() {
            bail!("only root can change a login shell");
        }
        let path = Path::new(STORE);
        path.parent()
            .filter(|dir| !dir.exists())
            .map(|dir| registry::make_directory(dir, 0o700))
            .transpose()?;
        let lock = registry::open_lock(&path.with_extension("lock"))
            .and_then(|file| file.lock().map(|()| file))
            .context(STORE)?;
        let previous = match fs::read(path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                Self { v: 1, shells: BTreeMap::new() }
            }
            content => serde_json::from_slice(&content.context(STORE)?).context(STORE)?,
        };
        if previous.v != 1 {
            bail!("{STORE} has format version {}; this release reads version 1", previous.v);
        }
        Ok((previous, lock))
    }

    fn save(&self) -> Result<()> {
        registry::write_atomically(Path::new(STORE), &crate::record::to_json_line(self), 0o600)
            .context(STORE)
    }
}

fn is_wrapper(shell: &Path) -> bool {
    shell.ends_with("session-wrapper")
}

/// The local users whose login shell is the wrapper.
pub fn enabled_users() -> Vec<String> {
    let passwd = String::from_utf8_lossy(&fs::read("/etc/passwd").unwrap_or_default()).into_owned();
    let enabled = passwd
        .lines()
        .filter(|line| line.rsplit(':').next().is_some_and(|shell| is_wrapper(Path::new(shell))));
    enabled.filter_map(|line| Some(line.split(':').next()?.into())).collect()
}

fn real_shell() -> PathBuf {
    let configured = Files::default().wrapper().ok().and_then(|config| config.shell);
    configured.as_deref().unwrap_or(Path::new(DEFAULT_SHELL)).into()
}

fn set_shell(user: &str, shell: &Path) -> Result<()> {
    let output = Command::new("/usr/sbin/usermod")
        .arg("--shell")
        .arg(shell)
        .args(["--", user])
        .output()
        .context("cannot run usermod")?;
    if !output.status.success() {
        let why = String::from_utf8_lossy(&output.stderr);
        bail!(
            "{}; for a user from a directory, set the shell there to {}",
            why.trim(),
            shell.display()
        );
    }
    Ok(())
}

/// Who logs in to an account.
#[derive(Clone, Copy, PartialEq)]
pub enum Account {
    Personal,
    /// Users of other names, whom a name service maps to it. No server need know its own name.
    Template,
}

/// The accounts to which the name services of Cumulus and SONiC map their users.
fn is_known_template(name: &str) -> bool {
    let is_level = |level: &str| level.parse::<u8>().is_ok_and(|level| level <= 15);
    name.strip_prefix("tacacs").is_some_and(is_level)
        || ["remote_user", "remote_user_su", "radius_user", "radius_priv_user"].contains(&name)
}

pub fn enable(name: &str, account: Account) -> Result<()> {
    let account = if is_known_template(name) { Account::Template } else { account };
    let (mut previous, _lock) = Previous::open()?;
    let (user, wrapper, shell) = (accounts::existing(name)?, wrapper_program()?, real_shell());
    if is_wrapper(&user.shell) {
        say!("{name} is supervised already");
        return Ok(());
    }
    let listed = fs::read_to_string("/etc/shells")
        .unwrap_or_default()
        .lines()
        .any(|line| Path::new(line.trim()) == user.shell);
    if !listed
        || ["nologin", "false", "rbash", "git-shell"]
            .iter()
            .any(|limited| user.shell.ends_with(limited))
    {
        bail!(
            "{name} has {}, and the wrapper would give them a full shell; change that first if you mean to",
            user.shell.display()
        );
    }
    try_login(&user, &wrapper, account)
        .map_err(|why| error!("{name} is unchanged, since a supervised login would fail: {why}"))?;
    previous.shells.insert(name.into(), user.shell.clone());
    previous.save()?;
    set_shell(name, &wrapper)?;
    say!("{name} is supervised from the next login on; `sessionctl disable {name}` undoes it");
    if fs::canonicalize(&user.shell).ok() != fs::canonicalize(&shell).ok() {
        say!("their shell will be {} instead of {}", shell.display(), user.shell.display());
    }
    Ok(())
}

fn try_login(user: &User, wrapper: &Path, account: Account) -> Result<()> {
    // All else about the login has worked by the time a server says no to the name.
    let refused = |why: &str| {
        let has_servers = Files::default().authd()?.uses(Method::Tacacs);
        match account {
            _ if !has_servers || !why.contains("denied by policy") => bail!("{why}"),
            Account::Personal => bail!("{why}; if other names are mapped to it, add --template"),
            Account::Template => {
                say!("{} itself may not log in, which a template account need not", user.name);
                Ok(())
            }
        }
    };
    if let Some((fault, remedy)) = wrapper_fault()? {
        bail!("{fault}; {remedy}");
    }
    if let Some(fault) = check::run(&Files::default()).first_fault() {
        return Err(fault.clone());
    }
    let mut trial = Command::new(wrapper);
    trial.args(["-c", "echo supervised"]).env_clear().current_dir("/").stdin(Stdio::null());
    let output =
        trial.uid(user.uid.as_raw()).gid(user.gid.as_raw()).output().context(wrapper.display())?;
    if !output.status.success() || !output.stdout.ends_with(b"supervised\n") {
        let said = String::from_utf8_lossy(&output.stderr);
        return refused(&format!("{} ({})", said.trim(), output.status));
    }
    // Inside a supervised login the trial ran under our own supervisor, and asked nobody.
    if filter::is_installed() {
        let config = Files::default().wrapper()?;
        let privilege_level = config.privilege_level.map_or(1, |level| level.0);
        let login = Login {
            user: user.name.clone(),
            port: "ssh".into(),
            privilege_level,
            enforces_limits: true,
            ..Login::default()
        };
        let client = Client::new(
            config.service_endpoint.unwrap_or_default(),
            Trust::Anyone,
            login,
            Duration::from_secs(5),
            None,
        )?;
        let verdict = client.ask(&client.event(What::Start(Start {})), Recorder::Caller);
        if !verdict.allows() {
            return refused(&verdict.reason());
        }
    }
    Ok(())
}

/// Without a name, for every local user who is enabled.
pub fn disable(name: Option<&str>) -> Result<()> {
    let (mut previous, _lock) = Previous::open()?;
    for name in name.map_or_else(enabled_users, |name| vec![name.into()]) {
        if !is_wrapper(&accounts::existing(&name)?.shell) {
            say!("{name} is not supervised");
            continue;
        }
        let candidates =
            previous.shells.remove(&name).into_iter().chain([real_shell(), "/bin/sh".into()]);
        let shell = candidates
            .into_iter()
            .find(|shell| shell.exists() && !is_wrapper(shell))
            .ok_or_else(|| error!("there is no shell to go back to"))?;
        set_shell(&name, &shell)?;
        previous.save()?;
        say!("{name} has {} again; logins that are open stay supervised", shell.display());
    }
    Ok(())
}
