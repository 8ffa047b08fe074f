//! What the rules, the daemon and the supervisor all need to know about a confinement.

use super::{
    Source,
    proto::{ConfineSupport, Confinement, Verdict},
};
use base::{error::Result, text::suggestion};
use caps::Capability;
use std::fmt;

/// The path that stands for the login user's home directory.
pub const HOME: &str = "~";

keywords! {
    SocketFamily {
        Inet = "inet",
        Packet = "packet",
        Netlink = "netlink",
        Unix = "unix",
    }
}

/// The name of a capability as rules spell it, such as `net_raw`.
pub fn capability_name(capability: Capability) -> String {
    capability.to_string().to_lowercase().replacen("cap_", "", 1)
}

/// Accepts a name in any letter case, with or without `CAP_`.
pub fn parse_capability(name: &str) -> Result<Capability> {
    caps::to_canonical(name.trim()).parse().map_err(|_| {
        let mut names = Vec::from_iter(caps::all().into_iter().map(capability_name));
        names.sort();
        let names = Vec::from_iter(names.iter().map(String::as_str));
        error!("unknown capability `{name}`; {}", suggestion(name, &names))
    })
}

impl fmt::Display for Confinement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lists = [
            ("read", &self.read),
            ("list", &self.list),
            ("write", &self.write),
            ("capabilities", &self.capabilities),
            ("sockets", &self.sockets),
        ];
        let given = lists.iter().filter(|(_, values)| !values.is_empty());
        let parts = Vec::from_iter(given.map(|(key, all)| format!("{key} {}", all.join(", "))));
        match parts.is_empty() {
            true => f.write_str("read public system files"),
            false => f.write_str(&parts.join("; ")),
        }
    }
}

impl ConfineSupport {
    /// Why the exec is not held for its verdict and then verified, which an approval needs too.
    pub fn why_not_held(self) -> Option<&'static str> {
        Some(match self {
            Self::Possible | Self::NoLandlock | Self::OtherArchitecture => return None,
            Self::Unspecified => "no supervisor asks about it",
            Self::OnlyRecords | Self::NotHeld => {
                "this login's profile lets it start before the verdict; it needs `lockdown`"
            }
            Self::NotVerified => "the configuration has `verify = false`",
            Self::UnderDebugger => "a debugger is tracing it",
            Self::Helper => "a helper of the supervisor starts it",
        })
    }
}

impl Verdict {
    /// Turns a permission into a denial if it needs a confinement that cannot be applied.
    pub fn given_support(self, support: ConfineSupport) -> Self {
        let obstacle = match support {
            _ if self.confinement.is_none() => return self,
            ConfineSupport::Possible => return self,
            ConfineSupport::OnlyRecords => return Self { confinement: None, ..self },
            ConfineSupport::NoLandlock => "this kernel lacks Landlock or has it turned off",
            other => other
                .why_not_held()
                .unwrap_or("only 64-bit programs on x86-64 and arm64 can be confined"),
        };
        let message = format!("it must be confined, but {obstacle}");
        Self { rule: self.rule, ..Self::deny(Source::Local, message) }
    }
}
