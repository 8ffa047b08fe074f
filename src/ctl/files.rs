//! Locates each file: by its option, else by the configuration, else at its default path.

use base::{
    error::{Context, Result},
    file,
};
use config::wrapper::{DEFAULT_AGENT_POLICY, DEFAULT_PATH, WrapperConfig};
use daemon_config::authd::AuthdConfig;
use people::People;
use rpc::Endpoint;
use std::path::PathBuf;

#[derive(clap::Args, Clone, Default, PartialEq)]
#[command(next_help_heading = "Files")]
pub struct Files {
    /// The wrapper's configuration [default: /etc/session-wrapper/config.toml]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The daemon's configuration [default: /etc/session-wrapper/authd.toml]
    #[arg(long, global = true, value_name = "FILE")]
    pub authd_config: Option<PathBuf>,
    /// The command rules
    #[arg(long, global = true, value_name = "FILE")]
    pub policy: Option<PathBuf>,
    /// The people behind shared accounts [default: /etc/session-wrapper/people.yaml]
    #[arg(long, global = true, value_name = "FILE")]
    pub people: Option<PathBuf>,
    /// The agent rules
    #[arg(long, global = true, value_name = "FILE")]
    pub agent_policy: Option<PathBuf>,
    /// The allowlist
    #[arg(long, global = true, value_name = "FILE")]
    pub allowlist: Option<PathBuf>,
    /// The daemon's directory, with the audit log
    #[arg(long, global = true, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The daemon's socket
    #[arg(long, global = true, value_name = "PATH|HOST:PORT")]
    service_endpoint: Option<Endpoint>,
}

impl Files {
    pub fn config_path(&self) -> Option<PathBuf> {
        self.config.clone().or_else(|| file::if_present(DEFAULT_PATH).map(PathBuf::from))
    }

    pub fn wrapper(&self) -> Result<WrapperConfig> {
        self.config_path().map_or_else(
            || Ok(WrapperConfig::default()),
            |path| file::load(&path, WrapperConfig::parse),
        )
    }

    pub fn authd(&self) -> Result<AuthdConfig> {
        AuthdConfig::load(self.authd_config.as_deref())
    }

    /// `None` if no file is named, and the default one neither exists nor is missed by the daemon.
    pub fn people_path(&self) -> Option<PathBuf> {
        let is_missed =
            || self.last_good_people().is_some_and(|last| !last.shared_accounts.is_empty());
        let configured = || Some(self.authd().unwrap_or_default().people());
        self.people
            .clone()
            .or_else(|| configured().filter(|path| file::is_present(path) || is_missed()))
    }

    /// What the daemon goes by while the file is broken or missing.
    pub fn last_good_people(&self) -> Option<People> {
        let json = std::fs::read(self.state_dir().ok()?.join(people::LAST_GOOD_FILE)).ok()?;
        People::parse(serde_json::from_slice::<serde_json::Value>(&json).ok()?["text"].as_str()?)
            .ok()
    }

    pub fn people(&self) -> Result<People> {
        self.people_path().map_or(Ok(People::default()), |path| file::load(&path, People::parse))
    }

    pub fn allowlist_path(&self, config: &WrapperConfig) -> Option<PathBuf> {
        self.allowlist.clone().or(config.allowlist.as_deref().map(PathBuf::from))
    }

    pub fn agent_policy_path(&self, config: &WrapperConfig) -> Option<PathBuf> {
        let named = self.agent_policy.as_deref().or(config.agent_policy.as_deref());
        named.or_else(|| file::if_present(DEFAULT_AGENT_POLICY)).map(PathBuf::from)
    }

    pub fn state_dir(&self) -> Result<PathBuf> {
        self.state_dir.clone().map_or_else(|| self.authd().map(|config| config.state_dir()), Ok)
    }

    /// Whether the state directory is the one that the daemon at `endpoint` writes, and not a copy.
    pub fn names_live_state(&self) -> bool {
        let configured =
            self.authd().ok().and_then(|config| config.state_dir().canonicalize().ok());
        let named = self.state_dir.as_ref().map(|dir| dir.canonicalize().ok());
        self.service_endpoint.is_some() || named.is_none_or(|named| named == configured)
    }

    pub fn audit_log(&self) -> Result<PathBuf> {
        Ok(self.state_dir()?.join(record::FILE_NAME))
    }

    pub fn endpoint(&self) -> Result<Endpoint> {
        self.service_endpoint.clone().map_or_else(|| self.authd().map(|config| config.listen()), Ok)
    }
}

/// The wrapper is installed beside this program.
pub fn wrapper_program() -> Result<PathBuf> {
    Ok(std::env::current_exe()
        .context("cannot find the wrapper")?
        .with_file_name("session-wrapper"))
}
