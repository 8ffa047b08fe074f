//! Reloads a changed configuration, key or certificate. A broken file leaves the old ones in force.

use super::{authorize::tacacs_servers::TacacsSetup, state::Daemon};
use base::{error::Result, file, sync::lock};
use daemon_config::authd::{AuthdConfig, DEFAULT_PATH, Method};
use host::file_stamp::{FileStamp, stamp};
use std::{
    path::{Path, PathBuf},
    time::Duration,
};

/// How long the files must be left alone to count as completely written.
const QUIET_PERIOD: Duration = Duration::from_millis(200);

pub struct Reloader {
    path: PathBuf,
    pub policy: PathBuf,
    /// The configuration and the files that it names, each with its stamp from just before the
    /// read.
    seen: Vec<(PathBuf, FileStamp)>,
}

impl Reloader {
    /// Reads the configuration for the first time.
    pub fn start(named: Option<&Path>, policy: Option<PathBuf>) -> Result<(Self, AuthdConfig)> {
        let path = named.unwrap_or(Path::new(DEFAULT_PATH)).to_owned();
        let seen = vec![(path.clone(), stamp(&path))];
        let config = AuthdConfig::load(named)?;
        let mut reloader = Self { path, policy: policy.unwrap_or_else(|| config.policy()), seen };
        reloader.watch_files_of(&config);
        Ok((reloader, config))
    }

    fn watch_files_of(&mut self, config: &AuthdConfig) {
        for path in config.servers.iter().flat_map(|server| server.get_ref().files()) {
            let now = stamp(&path);
            self.seen.push((path, now));
        }
    }

    /// Reloads if a file has changed. It may sleep briefly to let a writer finish.
    pub fn refresh(&mut self, daemon: &Daemon) {
        let stamps = || self.seen.iter().map(|(path, _)| stamp(path)).collect::<Vec<_>>();
        let now = stamps();
        if now.iter().eq(self.seen.iter().map(|(_, before)| before)) {
            return;
        }
        std::thread::sleep(QUIET_PERIOD);
        if stamps() != now || self.seen.iter().any(|(path, _)| file::check_finished(path).is_err())
        {
            return;
        }
        let outcome = self.reload(daemon).map_err(|fault| fault.in_file(&self.path));
        match &outcome {
            Ok(()) => tracing::info!("reloaded the TACACS+ settings of {}", self.path.display()),
            Err(fault) => tracing::error!("{fault}; the previous servers and keys stay in force"),
        }
        *lock(&daemon.tacacs.fault) =
            outcome.err().map(|fault| fault.to_string()).unwrap_or_default();
    }

    fn reload(&mut self, daemon: &Daemon) -> Result<()> {
        self.seen = vec![(self.path.clone(), stamp(&self.path))];
        let config = AuthdConfig::load(Some(&self.path))?;
        self.watch_files_of(&config);
        // A truncated file is often still valid, but lacks its servers.
        if daemon.tacacs.setup().asks_servers && !config.uses(Method::Tacacs) {
            bail!("no server would be asked any more; restart the daemon if that is meant");
        }
        // The rules are loaded only at start-up, and only if they are needed then.
        if config.loads_rules(&self.policy) && daemon.local.rules().is_none() {
            bail!("the local rules are needed now; restart the daemon to load them");
        }
        let setup = TacacsSetup::new(&config)?;
        daemon.records.configure(&config)?;
        daemon.tacacs.replace(setup);
        Ok(())
    }
}
