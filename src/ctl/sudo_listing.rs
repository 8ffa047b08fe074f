//! Reads the settings that apply to a user from `sudo -l`, which also covers sudoers in a directory.

use std::process::{Command, Stdio};

pub struct SudoListing {
    pub text: String,
    /// The user's own `Defaults`, in order. sudo-rs lists none.
    general: Vec<String>,
    /// The `Defaults` for single commands and target users, and the commands with their tags.
    specific: Vec<String>,
}

/// Splits at blanks and commas, except where they are quoted or escaped.
fn words(text: &str) -> Vec<String> {
    let (mut words, mut word) = (Vec::new(), String::new());
    let (mut letters, mut is_quoted) = (text.chars(), false);
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => word.extend(letters.next()),
            '"' => is_quoted = !is_quoted,
            ' ' | '\t' | ',' if is_quoted => word.push(letter),
            ' ' | '\t' | ',' | '\n' => {
                words.push(std::mem::take(&mut word));
                is_quoted = false;
            }
            _ => word.push(letter),
        }
    }
    words.into_iter().chain([word]).filter(|word| !word.is_empty()).collect()
}

/// The value that `word` gives to the setting `name`, which is empty for a flag.
fn value_in<'w>(word: &'w str, name: &str) -> Option<&'w str> {
    let rest = word.strip_prefix(name)?;
    rest.strip_prefix('=').or(rest.is_empty().then_some(""))
}

fn turns_off(word: &str, name: &str) -> bool {
    word.strip_prefix('!') == Some(name)
}

impl SudoListing {
    pub fn of(user: &str) -> Self {
        let mut sudo = Command::new("/usr/bin/sudo");
        sudo.args(["-n", "-l", "-U", user]).env_clear().stdin(Stdio::null());
        let output = sudo.output().map(|output| output.stdout).unwrap_or_default();
        Self::parse(String::from_utf8_lossy(&output).into())
    }

    fn parse(text: String) -> Self {
        let parts = text.split_once("\n\n").filter(|_| text.starts_with("Matching Defaults"));
        let (general, specific) = parts.unwrap_or(("", &text));
        Self { general: words(general), specific: words(specific), text }
    }

    pub fn has_defaults(&self) -> bool {
        !self.general.is_empty()
    }

    /// The last word about `name` in the user's own `Defaults`.
    fn last(&self, name: &str) -> Option<&String> {
        self.general.iter().rfind(|word| value_in(word, name).is_some() || turns_off(word, name))
    }

    /// The value of a setting, unless a command or a target user has its own.
    pub fn value(&self, name: &str) -> Option<&str> {
        value_in(self.last(name)?, name)
    }

    /// Each value that a setting or a tag has for some command.
    pub fn values(&self, name: &str) -> Vec<&str> {
        let words = self.last(name).into_iter().chain(&self.specific);
        words.filter_map(|word| value_in(word, name)).collect()
    }

    pub fn is_set(&self, name: &str) -> bool {
        !self.values(name).is_empty()
    }

    /// Whether `!name` applies to some command.
    pub fn is_turned_off(&self, name: &str) -> bool {
        self.last(name).into_iter().chain(&self.specific).any(|word| turns_off(word, name))
    }

    /// The entries that sudoers puts on a list such as `env_keep`, for some command.
    pub fn entries(&self, name: &str) -> Vec<&str> {
        let mut entries = Vec::new();
        for (position, word) in self.general.iter().chain(&self.specific).enumerate() {
            let is_general = position < self.general.len();
            let (key, listed) = word.split_once('=').unwrap_or((word, ""));
            if is_general && (key == name || turns_off(key, name)) {
                entries.clear();
            }
            match key.strip_prefix(name) {
                Some("" | "+") => entries.extend(listed.split_whitespace()),
                Some("-") if is_general => {
                    entries.retain(|entry| !listed.split_whitespace().any(|gone| gone == *entry))
                }
                _ => {}
            }
        }
        entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_general_setting_counts_and_every_specific_one() {
        let listing = SudoListing::parse(
            r#"Matching Defaults entries for u on h:
    a, !a, !b, b, c=/x\:/y, env_keep+=A, env_keep="B C", env_keep+=D, env_keep-=C

Runas and Command-specific defaults for u:
    Defaults>root env_keep=E    Defaults!/bin/id, /bin/ls c=/z, !d

User u may run the following commands on h:
    (ALL) CHROOT=/y /bin/ls
"#
            .into(),
        );
        assert!(!listing.is_set("a") && listing.is_turned_off("a"));
        assert!(listing.is_set("b") && !listing.is_turned_off("b") && listing.is_turned_off("d"));
        assert_eq!((listing.value("c"), listing.values("c")), (Some("/x:/y"), vec!["/x:/y", "/z"]));
        assert_eq!(listing.values("CHROOT"), ["/y"]);
        assert_eq!(listing.entries("env_keep"), ["B", "D", "E"]);
    }
}
