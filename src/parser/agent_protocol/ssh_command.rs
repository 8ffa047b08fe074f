//! Extracts the destination from an `ssh` command line.

/// The options of OpenSSH's client that take a value.
const WITH_VALUE: &str = "BDEFIJLOPQRSWbceilmopw";

#[derive(Debug, Default, Clone, PartialEq)]
pub struct SshCommand {
    pub user: Option<String>,
    /// The host name, in lower case.
    pub host: String,
    pub port: Option<u16>,
}

impl SshCommand {
    /// As in ssh, options may also follow the destination, and the first value for a setting wins.
    pub fn parse(argv: &[Vec<u8>]) -> Option<Self> {
        let mut words = argv.iter().skip(1).map(base::text::sanitized);
        let (mut command, mut host_name, mut options_ended) = (Self::default(), None, false);
        while let Some(word) = words.next() {
            match word.strip_prefix('-').filter(|letters| !letters.is_empty() && !options_ended) {
                Some("-") => options_ended = true,
                Some(letters) => {
                    let Some(at) = letters.find(|letter| WITH_VALUE.contains(letter)) else {
                        continue;
                    };
                    let (letter, attached) = letters[at..].split_at(1);
                    let value = if attached.is_empty() { words.next()? } else { attached.into() };
                    let (key, value) = match letter {
                        "o" => value.trim_start().split_once(['=', ' ']).unwrap_or_default(),
                        _ => (letter, &*value),
                    };
                    let value = value.trim_matches(['=', ' ', '"']);
                    match (letter, &*key.to_lowercase()) {
                        ("l", _) | ("o", "user") => command.set(Some(value), None),
                        ("p", _) | ("o", "port") => command.set(None, Some(value)),
                        ("o", "hostname") if !value.is_empty() => {
                            host_name = host_name.or(Some(value.to_lowercase()))
                        }
                        _ => {}
                    }
                }
                None if command.host.is_empty() => command.set_destination(&word)?,
                None => break,
            }
        }
        (!command.host.is_empty())
            .then(|| Self { host: host_name.unwrap_or(command.host), ..command })
    }

    fn set(&mut self, user: Option<&str>, port: Option<&str>) {
        self.user = self.user.take().or(user.map(String::from));
        self.port = self.port.or(port.and_then(|port| port.parse().ok()));
    }

    fn set_destination(&mut self, word: &str) -> Option<()> {
        let uri = word.strip_prefix("ssh://").map(|rest| rest.trim_end_matches('/'));
        let whole = uri.unwrap_or(word);
        let (user, host) =
            whole.rsplit_once('@').map_or((None, whole), |(user, host)| (Some(user), host));
        let (host, port) = match host.rsplit_once(':') {
            Some((host, port)) if uri.is_some() && !port.ends_with(']') => (host, Some(port)),
            _ => (host, None),
        };
        self.set(user, port);
        self.host = host.trim_matches(['[', ']']).to_lowercase();
        (!self.host.is_empty()).then_some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{for_seeds, words};

    fn parsed(line: &str) -> Option<String> {
        let SshCommand { user, host, port } = SshCommand::parse(&words(line))?;
        Some(format!("{}@{host}:{}", user.unwrap_or_default(), port.unwrap_or(22)))
    }

    #[test]
    fn destinations_in_each_form() {
        for (line, expected) in [
            ("ssh Host ls -l x", "@host:22"),
            ("ssh -vp2222 a@b@host", "a@b@host:2222"),
            ("ssh -l first second@host -p 23", "first@host:23"),
            ("ssh ssh://git@[::1]:2200", "git@::1:2200"),
            ("ssh -oHostName=real -o user=u alias", "u@real:22"),
            ("ssh -- host -l x", "@host:22"),
        ] {
            assert_eq!(parsed(line).as_deref(), Some(expected), "{line}");
        }
        assert_eq!(parsed("ssh -V"), None);
    }

    #[test]
    fn no_option_value_passes_for_the_destination() {
        for_seeds(|rng| {
            let option =
                |_| match rng.choice("BDEFIJLOPQRSWbceimow".chars().collect::<Vec<_>>()).unwrap() {
                    letter if rng.bool() => format!("-4{letter} decoy "),
                    letter => format!("-A -{letter}decoy "),
                };
            let options: String = (0..4).map(option).collect();
            assert_eq!(
                parsed(&format!("ssh {options}u@host decoy")).as_deref(),
                Some("u@host:22"),
                "{options}"
            );
        });
    }
}
