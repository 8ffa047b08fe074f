//! The daemon's configuration file.

use super::{
    archive::ArchiveConfig,
    audit::RecordingsConfig,
    audit::{AuditConfig, AuditFailure},
    notify::NotifyConfig,
};
use base::{
    error::Result,
    file,
    values::{AbsolutePath, Bounded, FormatVersion1, Milliseconds},
};
pub use policy::judge::AskAbout;
use record::mask::Secret;
use rpc::Endpoint;
use serde::Deserialize;
use std::{
    net::IpAddr,
    path::{Path, PathBuf},
};
use toml::Spanned;

pub const DEFAULT_PATH: &str = "/etc/session-wrapper/authd.toml";

keywords! {
    Method {
        Tacacs = "tacacs",
        Local = "local",
    }
}

keywords! {
    /// What to do with a command that does not fit a TACACS+ packet.
    Oversize {
        Deny = "deny",
        Truncate = "truncate",
    }
}

keywords! {
    /// How a request names a program.
    CommandForm {
        Path = "path",
        Name = "name",
    }
}

keywords! {
    /// The format that our accounting records imitate.
    AccountingStyle {
        Router = "router",
        Audisp = "audisp",
    }
}

keywords! {
    /// What a server is used for.
    ServerUse {
        Both = "both",
        Authorization = "authorization",
        Accounting = "accounting",
    }
}

impl ServerUse {
    pub fn includes(self, server_use: Self) -> bool {
        self == Self::Both || self == server_use
    }
}

type ByteCount = Bounded<4096, { u32::MAX }>;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthdConfig {
    #[serde(rename = "version")]
    _version: FormatVersion1,
    listen: Option<Endpoint>,
    policy: Option<AbsolutePath>,
    people: Option<AbsolutePath>,
    state_dir: Option<AbsolutePath>,
    methods: Option<Spanned<Vec<Method>>>,
    /// The local rules decide for these users and groups, and no server is asked.
    pub local_users: Vec<String>,
    pub local_groups: Vec<String>,
    pub root_only: bool,
    /// `load` adds the built-in secrets to these.
    pub secrets: Vec<Secret>,
    builtin_secrets: Option<bool>,
    pub recordings: RecordingsConfig,
    pub audit: AuditConfig,
    /// `parse` moves this into `audit`, where it may also be written.
    audit_failure: Option<AuditFailure>,
    pub archive: Option<ArchiveConfig>,
    pub notify: Option<NotifyConfig>,
    pub tacacs: TacacsConfig,
    #[serde(rename = "server")]
    pub servers: Vec<Spanned<ServerConfig>>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TacacsConfig {
    pub timeout_ms: Milliseconds,
    pub dead_time_ms: Milliseconds,
    pub oversize: Oversize,
    pub append_cr: bool,
    pub ask_about: AskAbout,
    pub apply_local_limits: bool,
    pub command_form: CommandForm,
    pub ignore_attributes: Vec<String>,
    pub accounting: bool,
    pub accounting_style: AccountingStyle,
    pub spool_max_bytes: ByteCount,
}

impl Default for TacacsConfig {
    fn default() -> Self {
        Self {
            timeout_ms: Bounded(2000),
            dead_time_ms: Bounded(10_000),
            oversize: Oversize::Deny,
            append_cr: false,
            ask_about: AskAbout::Everything,
            apply_local_limits: true,
            command_form: CommandForm::Path,
            ignore_attributes: Vec::new(),
            accounting: true,
            accounting_style: AccountingStyle::Router,
            spool_max_bytes: Bounded(64 << 20),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerConfig {
    pub address: String,
    pub key_file: Option<AbsolutePath>,
    pub tls: Option<TlsConfig>,
    pub source_address: Option<IpAddr>,
    #[serde(alias = "vrf")]
    pub device: Option<String>,
    pub single_connect: Option<bool>,
    use_for: Option<ServerUse>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    pub ca_file: AbsolutePath,
    pub cert_file: AbsolutePath,
    pub key_file: AbsolutePath,
    pub crl_file: Option<AbsolutePath>,
    pub server_name: Option<String>,
}

impl AuthdConfig {
    /// Reads `named`, or else the default file if there is one.
    pub fn load(named: Option<&Path>) -> Result<Self> {
        let path = named.or(file::if_present(DEFAULT_PATH));
        let mut config = path.map_or(Ok(Self::default()), |path| file::load(path, Self::parse))?;
        if config.builtin_secrets != Some(false) {
            config.secrets.extend(Secret::common()?);
        }
        Ok(config)
    }

    fn parse(text: &str) -> Result<Self> {
        let mut config: Self = file::parse_toml(text)?;
        if config.audit.audit_failure != Some(AuditFailure::Refuse) {
            config.audit.audit_failure = config.audit_failure.or(config.audit.audit_failure);
        }
        if let Some(methods) = &config.methods {
            let problem = match methods.get_ref()[..] {
                [] => Some("methods is empty"),
                [Method::Local] | [Method::Tacacs] | [Method::Tacacs, Method::Local] => None,
                [Method::Local, Method::Tacacs] => {
                    Some("local rules always answer, so a method after them would never be tried")
                }
                _ => Some("a method is listed twice"),
            };
            let serverless = methods.get_ref().contains(&Method::Tacacs)
                && !config.has_server_for(ServerUse::Authorization);
            if let Some(problem) =
                problem.or(serverless.then_some("tacacs needs a [[server]] for authorization"))
            {
                return Err(error!("{problem}").at_line(file::line_of(text, methods)));
            }
        }
        for server in &config.servers {
            server.get_ref().check().map_err(|error| error.at_line(file::line_of(text, server)))?;
        }
        for name in &config.tacacs.ignore_attributes {
            let problem = match &*name.to_lowercase() {
                "cmd" | "cmd-arg" => "would run a command that the server has replaced",
                _ if name.is_empty() || name.contains(['=', '*', ' ']) => {
                    "is not the plain name of an attribute"
                }
                _ => continue,
            };
            let before = text.lines().take_while(|line| !line.contains("ignore_attributes"));
            return Err(error!("ignore_attributes: `{name}` {problem}").at_line(1 + before.count()));
        }
        Ok(config)
    }

    pub fn listen(&self) -> Endpoint {
        self.listen.clone().unwrap_or_default()
    }

    pub fn policy(&self) -> PathBuf {
        self.policy.as_deref().unwrap_or(Path::new("/etc/session-wrapper/commands.yaml")).into()
    }

    pub fn people(&self) -> PathBuf {
        self.people.as_deref().unwrap_or(Path::new("/etc/session-wrapper/people.yaml")).into()
    }

    pub fn state_dir(&self) -> PathBuf {
        self.state_dir.as_deref().unwrap_or(Path::new("/var/lib/session-wrapper")).into()
    }

    pub fn has_server_for(&self, server_use: ServerUse) -> bool {
        self.servers.iter().any(|server| server.get_ref().server_use().includes(server_use))
    }

    /// Whether no server is asked about this user.
    pub fn is_local(&self, user: &str, groups: &[String]) -> bool {
        self.local_users.iter().any(|local| local == user)
            || groups.iter().any(|group| self.local_groups.contains(group))
    }

    /// Whether the local rules ever decide, as a method or for some users.
    pub fn needs_rules(&self) -> bool {
        self.uses(Method::Local) || !self.local_users.is_empty() || !self.local_groups.is_empty()
    }

    /// Whether the rules in the file `policy` are loaded. If they only limit what servers permit, the
    /// file may be missing.
    pub fn loads_rules(&self, policy: &Path) -> bool {
        self.needs_rules() || (self.tacacs.apply_local_limits && file::is_present(policy))
    }

    /// Whether `method` is used. The default is the servers if any authorizes, else the rules.
    pub fn uses(&self, method: Method) -> bool {
        match &self.methods {
            Some(methods) => methods.get_ref().contains(&method),
            None => self.has_server_for(ServerUse::Authorization) == (method == Method::Tacacs),
        }
    }
}

impl ServerConfig {
    pub fn server_use(&self) -> ServerUse {
        self.use_for.unwrap_or(ServerUse::Both)
    }

    /// The server's key and certificate files.
    pub fn files(&self) -> Vec<PathBuf> {
        let mut files = Vec::from_iter(&self.key_file);
        if let Some(tls) = &self.tls {
            files.extend([&tls.ca_file, &tls.cert_file, &tls.key_file]);
            files.extend(&tls.crl_file);
        }
        files.into_iter().map(|path| path.to_path_buf()).collect()
    }

    fn check(&self) -> Result<()> {
        if self.key_file.is_some() == self.tls.is_some() {
            bail!("a server needs either key_file or [server.tls], and not both");
        }
        self.host_and_port().map(drop)
    }

    /// The port is 49 unless given, or 300 with TLS.
    pub fn host_and_port(&self) -> Result<(&str, u16)> {
        let address = self.address.trim();
        let (host, port) = match address.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                (host, port.parse().ok().filter(|port| *port != 0))
            }
            _ => (address, Some(if self.tls.is_some() { 300 } else { 49 })),
        };
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let is_name = host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        match port {
            Some(port) if !host.is_empty() && (is_name || host.parse::<IpAddr>().is_ok()) => {
                Ok((host, port))
            }
            _ => bail!("`{address}` is not an address; write HOST, HOST:PORT or [IPV6]:PORT"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_of_every_family() {
        for (address, expected) in [
            ("192.0.2.1", Some(("192.0.2.1", 49))),
            ("aaa.example:4949", Some(("aaa.example", 4949))),
            ("2001:db8::1", Some(("2001:db8::1", 49))),
            ("[2001:db8::1]:50", Some(("2001:db8::1", 50))),
            ("host:port", None),
            ("a b", None),
        ] {
            let config =
                AuthdConfig::parse(&format!("[[server]]\naddress = '{address}'\nkey_file = '/k'"));
            let server = config.as_ref().ok().map(|config| config.servers[0].get_ref());
            assert_eq!(server.map(|server| server.host_and_port().unwrap()), expected);
        }
    }

    #[test]
    fn contradictions_are_refused_with_their_line() {
        for (text, expected) in [
            ("\nmethods = ['TACACS']", "line 2: tacacs needs a [[server]]"),
            ("\n\n[[server]]\naddress = 'a'", "line 3: a server needs either key_file"),
            ("[tacacs]\nignore_attributes = ['Cmd']", "line 2: ignore_attributes: `Cmd` would run"),
            (
                "methods = ['tacacs']\n[[server]]\naddress = 'a'\nuse_for = 'Accounting'",
                "line 1: tacacs needs a [[server]] for authorization",
            ),
            ("listen = '192.0.2.1:5000'", "line 1: 192.0.2.1:5000 is not a loopback address"),
        ] {
            let error = AuthdConfig::parse(text).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
