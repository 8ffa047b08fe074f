//! Checks how SSSD gives the wrapper to users from a directory, whose shell `enable` cannot change.

use super::wildcards::expand_wildcards;
use crate::{files::wrapper_program, findings::Findings};
use base::file;
use host::{accounts, gate::is_wrapper};
use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

const MAIN_FILE: &str = "/etc/sssd/sssd.conf";
const SNIPPETS: &str = "/etc/sssd/conf.d";
pub const MANUAL: &str = "see \"Directory users\" in install.md";

fn snippets() -> Vec<PathBuf> {
    expand_wildcards(&Path::new(SNIPPETS).join("*.conf"))
}

/// Before release 2.10, SSSD silently skips a snippet that is not root's alone.
fn is_ignored(snippet: &Path) -> bool {
    static READS_ANY: LazyLock<bool> = LazyLock::new(|| {
        let printed =
            Command::new("/usr/sbin/sssd").arg("--version").output().map(|output| output.stdout);
        let version = String::from_utf8_lossy(&printed.unwrap_or_default()).into_owned();
        version.trim().split('.').flat_map(str::parse::<u32>).ge([2, 10])
    });
    let is_private =
        |file: fs::Metadata| (file.uid(), file.gid(), file.mode() & 0o7477) == (0, 0, 0o400);
    !snippet.metadata().is_ok_and(is_private) && !*READS_ANY
}

/// SSSD's settings, by section and key.
#[derive(Default)]
struct SssdConfig(BTreeMap<String, BTreeMap<String, String>>);

impl SssdConfig {
    /// Reads the files that SSSD reads, in its order, in which the last value of a key wins.
    fn read() -> Self {
        let snippets = snippets().into_iter().filter(|path| !is_ignored(path));
        let mut config = Self::default();
        for bytes in [MAIN_FILE.into()].into_iter().chain(snippets).flat_map(fs::read) {
            config.add(&file::decode(&bytes).unwrap_or_default());
        }
        config
    }

    fn add(&mut self, text: &str) {
        let mut section = "";
        for line in text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';'])) {
            if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                section = name.trim();
            } else if let Some((key, value)) = line.split_once('=') {
                let keys = self.0.entry(section.into()).or_default();
                keys.insert(key.trim().to_lowercase(), value.trim().into());
            }
        }
    }

    fn get(&self, section: &str, key: &str) -> Option<&str> {
        Some(self.0.get(section)?.get(key)?)
    }

    /// The sections of the domains that are in use.
    fn domains(&self) -> impl Iterator<Item = &str> {
        let listed = self.get("sssd", "domains").unwrap_or_default();
        self.0.keys().map(String::as_str).filter(move |section| {
            let Some(name) = section.strip_prefix("domain/") else { return false };
            match self.get(section, "enabled") {
                Some(enabled) => enabled.eq_ignore_ascii_case("true"),
                None => listed.split(',').any(|one| one.trim() == name),
            }
        })
    }

    /// The wrapper's path, if it is the shell of all users of the domain.
    fn wrapper_of(&self, domain: &str) -> Option<&Path> {
        let shell = self.get(domain, "override_shell").or(self.get("nss", "override_shell"));
        shell.map(Path::new).filter(|shell| is_wrapper(shell))
    }

    /// Whether a filter that is in force looks at the shell that an account has in the directory.
    fn filters_by_shell(&self, domain: &str) -> bool {
        let get = |key| self.get(domain, key).unwrap_or_default().to_lowercase();
        let filter = match &*get("access_provider") {
            "ldap" if self.get(domain, "ldap_access_order").is_none() => get("ldap_access_filter"),
            "ldap" if get("ldap_access_order").contains("filter") => get("ldap_access_filter"),
            "ad" => get("ad_access_filter"),
            _ => String::new(),
        };
        [filter, get("ldap_user_search_base")].iter().any(|text| text.contains("loginshell"))
    }
}

/// Whether SSSD gives the wrapper to the users of some domain.
pub fn overrides_shell() -> bool {
    let config = SssdConfig::read();
    config.domains().any(|domain| config.wrapper_of(domain).is_some())
}

/// Whether the name service has the user, and `/etc/passwd` does not.
pub fn is_directory_user(name: &str) -> bool {
    let passwd = fs::read("/etc/passwd").unwrap_or_default();
    let prefix = format!("{name}:");
    !passwd.split(|byte| *byte == b'\n').any(|line| line.starts_with(prefix.as_bytes()))
        && matches!(accounts::by_name(name), Ok(Some(_)))
}

/// How to make the wrapper the login shell of users from a directory.
pub fn remedy() -> String {
    let wrapper = wrapper_program().unwrap_or_else(|_| "session-wrapper".into());
    let (wrapper, config) = (wrapper.display(), SssdConfig::read());
    match config.domains().find(|domain| config.wrapper_of(domain).is_none()) {
        Some(domain) => format!(
            "set `override_shell = {wrapper}` under [{domain}] in {MAIN_FILE}, which applies to all users of that domain; {MANUAL}"
        ),
        None if config.domains().next().is_some() => {
            "SSSD is set up to give them the wrapper, so run `systemctl restart sssd`".into()
        }
        None => format!("set the login shell to {wrapper} in the directory; {MANUAL}"),
    }
}

/// `members` are the users in the supervised groups.
pub fn inspect(findings: &mut Findings, members: &[String]) {
    let names_the_wrapper = |path: &PathBuf| {
        fs::read_to_string(path).is_ok_and(|text| text.contains("session-wrapper"))
    };
    for snippet in snippets().into_iter().filter(|path| names_the_wrapper(path) && is_ignored(path))
    {
        let name = snippet.display();
        findings.fail(
            format_args!(
                "SSSD ignores {name} for its owner or its mode, so its users are not supervised"
            ),
            &format!("chown root:root {name}; chmod 600 {name}; systemctl restart sssd"),
        );
    }
    let config = SssdConfig::read();
    for domain in config.domains() {
        let Some(wrapper) = config.wrapper_of(domain) else {
            findings.warn(
                format_args!("SSSD: users of [{domain}] are supervised only if the directory names the wrapper as their shell"),
                &remedy(),
            );
            continue;
        };
        if !wrapper.is_file() {
            findings.fail(
                format_args!(
                    "SSSD: no user of [{domain}] can log in, since {} is missing",
                    wrapper.display()
                ),
                "correct the path in override_shell",
            );
        } else if config.filters_by_shell(domain) {
            findings.ok(format_args!("SSSD gives the wrapper to all users of [{domain}]"));
        } else {
            findings.warn(
                format_args!("SSSD: override_shell gives a working shell even to accounts of [{domain}] that have nologin"),
                &format!("refuse them with an access filter on loginShell; {MANUAL}"),
            );
        }
    }
    let has_own_shell = |name: &&String| {
        is_directory_user(name)
            && accounts::existing(name).is_ok_and(|user| !is_wrapper(&user.shell))
    };
    let mut unsupervised = members.iter().filter(has_own_shell);
    if let Some(first) = unsupervised.next() {
        findings.warn(
            format_args!("{first} is a directory user in a supervised group, but the wrapper is not their login shell"),
            &remedy(),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_domain_overrides_the_nss_section_and_a_snippet_overrides_the_main_file() {
        let mut config = SssdConfig::default();
        config.add(
            "[sssd]\r\ndomains = a, b, off\n[nss]\noverride_shell=/bin/session-wrapper\n[domain/a]\n\
             ldap_access_filter = (!(loginShell=/bin/false))\n[domain/b]\noverride_shell = /bin/sh\n\
             [domain/off]\nenabled = False\n[domain/unlisted]\nx = y\n; enabled = true",
        );
        assert!(config.domains().eq(["domain/a", "domain/b"]));
        assert!(config.wrapper_of("domain/a").is_some() && config.wrapper_of("domain/b").is_none());
        assert!(!config.filters_by_shell("domain/a"));
        config.add("[domain/a]\naccess_provider = ldap");
        assert!(config.filters_by_shell("domain/a"));
        config.add("[domain/a]\nldap_access_order = expire");
        assert!(!config.filters_by_shell("domain/a"));
    }
}
