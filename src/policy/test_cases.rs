//! Parses a rule file's `tests`. `command::rule_tests` runs them.

use super::{
    approval, named_lists::NamedLists, pattern::refuse_typography, rule::Action, times::parse_time,
    yaml::Node,
};
use base::{
    error::{Error, Result},
    values::PrivilegeLevel,
};
use host::accounts;

#[derive(Debug, Clone)]
pub struct TestCase {
    /// The test's file and line. The message is its name, or else its command line.
    pub place: Error,
    pub user: String,
    /// The account that they are logged in to.
    pub account: String,
    /// The directory to which `~` expands.
    pub home: String,
    pub groups: Vec<String>,
    pub run: Vec<Vec<u8>>,
    /// The command that starts `run`. `None` means the login's shell.
    pub under: Option<Vec<Vec<u8>>>,
    pub cwd: String,
    pub remote_address: String,
    pub privilege_level: u32,
    /// `None` means this host, and the present.
    pub host: Option<String>,
    pub time: Option<i64>,
    pub reason: String,
    pub expect: Action,
    /// For `expect: approve`, whose `expect` is a denial.
    pub expects_approval: bool,
    /// The rule that has to decide.
    pub rule: Option<String>,
}

impl TestCase {
    pub(super) fn parse(node: &Node, lists: &NamedLists) -> Result<Self> {
        node.fields(&[
            "name",
            "user",
            "account",
            "groups",
            "run",
            "under",
            "cwd",
            "remote_address",
            "privilege_level",
            "host",
            "time",
            "reason",
            "expect",
            "rule",
        ])?;
        let needed =
            |key: &str| node.get(key).ok_or_else(|| node.error(format!("the test has no `{key}`")));
        let text =
            |key: &str| node.get(key).map(|value| value.text().map(String::from)).transpose();
        let groups =
            node.get("groups").map(|groups| lists.expand(groups)).transpose()?.unwrap_or_default();
        let cwd = text("cwd")?.unwrap_or("/".into());
        if !cwd.starts_with('/') {
            return Err(
                node.error(format!("the test's `cwd` is `{cwd}`, which is not an absolute path"))
            );
        }
        let user = text("user")?.unwrap_or("somebody".into());
        let account = text("account")?.unwrap_or(user.clone());
        let found = accounts::by_name(&account).ok().flatten();
        let home =
            found.map_or(format!("/home/{account}"), |found| found.dir.display().to_string());
        let words = |line: &str| shell_words(line, Some(&home));
        Ok(Self {
            place: node.error(text("name")?.as_deref().unwrap_or(needed("run")?.text()?)),
            user,
            account,
            groups: groups
                .iter()
                .map(|group| group.text().map(String::from))
                .collect::<Result<_>>()?,
            run: needed("run")?.read(words)?,
            under: node.get("under").map(|under| under.read(words)).transpose()?,
            cwd,
            remote_address: text("remote_address")?.unwrap_or_default(),
            privilege_level: node
                .get("privilege_level")
                .map(|level| level.read(str::parse::<PrivilegeLevel>))
                .transpose()?
                .map_or(1, |level| level.0),
            host: text("host")?.map(|host| host.to_lowercase()),
            time: node.get("time").map(|time| time.read(parse_time)).transpose()?,
            reason: text("reason")?.unwrap_or_default(),
            expect: needed("expect")?.read(|word| match word.parse() {
                Ok(action @ (Action::Allow | Action::Deny)) => Ok(action),
                _ if approval::is_action(word) => Ok(Action::Deny),
                _ => bail!("a test expects `allow`, `deny` or `approve`, not `{word}`"),
            })?,
            expects_approval: approval::is_action(needed("expect")?.text()?),
            rule: text("rule")?,
            home,
        })
    }
}

/// Splits a command that a person wrote.
pub fn shell_words(line: &str, home: Option<&str>) -> Result<Vec<Vec<u8>>> {
    refuse_typography(line)?;
    command::shell_words::split(line, home)
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds};

    #[test]
    fn quoted_words_split_into_what_was_quoted() {
        for_seeds(|rng| {
            let words: Vec<Vec<u8>> =
                (0..rng.usize(1..4)).map(|_| bytes_from(rng, b"a '\"\\|$", 4)).collect();
            let quoted = words.iter().map(|word| {
                let word = str::from_utf8(word).unwrap();
                match rng.bool() {
                    true => format!("'{}'", word.replace('\'', r"'\''")),
                    false => format!("\"{}\"", word.replace('\\', r"\\").replace('"', "\\\"")),
                }
            });
            assert_eq!(shell_words(&quoted.collect::<Vec<_>>().join("  "), Some("/h")), Ok(words));
        });
        assert!(["", "a | b", "a 'b"].iter().all(|line| shell_words(line, None).is_err()));
        assert_eq!(
            shell_words("~ ~/a A=~ B=x:~/b '~' a~ --c=~ ~bob", Some("/h")).unwrap().join(&b' '),
            b"/h /h/a A=/h B=x:/h/b ~ a~ --c=~ ~bob"
        );
    }
}
