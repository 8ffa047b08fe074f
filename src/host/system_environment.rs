//! The variables to which root's own files give a fixed value, both in a login and under sudo.

use super::root_files::RootPath;
use std::path::Path;

const READ_BY_PAM: [&str; 2] = ["/etc/environment", "/etc/default/locale"];
const PAM_ENV_CONF: &str = "/etc/security/pam_env.conf";
const SUDOERS: &str = "/etc/sudoers";
const SUDOERS_DIRECTORY: &str = "/etc/sudoers.d";

fn read(path: RootPath) -> String {
    path.read_text().unwrap_or_default()
}

/// The `NAME=value` entries from pam_env's files, and from each `env_file` in sudoers.
pub fn entries() -> Vec<Vec<u8>> {
    let by_pam = READ_BY_PAM.map(|path| read(RootPath::fixed(path))).join("\n");
    let settings = read(RootPath::fixed(PAM_ENV_CONF));
    let by_sudo = Vec::from_iter(sudo_env_files().into_iter().map(read)).join("\n");
    let entries = (by_pam.lines().map(without_comment).filter_map(assignment))
        .chain(settings.lines().map(without_comment).flat_map(fixed_settings))
        .chain(by_sudo.lines().filter_map(assignment));
    entries.map(String::into_bytes).collect()
}

fn without_comment(line: &str) -> &str {
    line.split('#').next().unwrap_or_default()
}

/// Blanks at the end are part of the value, as they are for pam_env.
fn assignment(line: &str) -> Option<String> {
    let (name, value) = line.trim_start().trim_start_matches("export ").split_once('=')?;
    (!name.starts_with('#')).then(|| format!("{name}={}", value.trim_matches(['"', '\''])))
}

/// The value after the first `key` in a line, up to its closing quote or else to one of `ends`.
fn value_of<'a>(line: &'a str, key: &str, ends: &[char]) -> Option<&'a str> {
    let value = line.split_once(key)?.1;
    value.strip_prefix('"').map_or(value.split(ends).next(), |quoted| quoted.split('"').next())
}

/// A line of pam_env.conf has a name, a `DEFAULT=` and an `OVERRIDE=`. A value that is made from
/// other variables is left out, since those may be the user's.
fn fixed_settings(line: &str) -> impl Iterator<Item = String> {
    let name = line.split_whitespace().next().unwrap_or_default();
    let values = ["DEFAULT=", "OVERRIDE="].map(|key| value_of(line, key, &[' ', '\t']));
    let is_fixed =
        |value: &&str| !value.is_empty() && !value.contains("${") && !value.contains("@{");
    values.into_iter().flatten().filter(is_fixed).map(move |value| format!("{name}={value}"))
}

fn sudo_env_files() -> Vec<RootPath> {
    let directory = RootPath::fixed(SUDOERS_DIRECTORY);
    let parts = std::fs::read_dir(&*directory).into_iter().flatten().flatten();
    let parts = parts.filter_map(|part| Some(directory.entry(part.file_name().to_str()?)));
    let sudoers = Vec::from_iter(parts.chain([RootPath::fixed(SUDOERS)]).map(read)).join("\n");
    let named = sudoers.lines().filter_map(env_file);
    named.filter_map(|path| RootPath::checked(Path::new(&path)).ok()).collect()
}

fn env_file(line: &str) -> Option<String> {
    let settings = without_comment(line).trim().strip_prefix("Defaults")?.replace([' ', '\t'], "");
    value_of(&settings, "env_file=", &[',']).map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::for_seeds;

    #[test]
    fn only_fixed_values_are_read() {
        assert_eq!(assignment(" export A=\"b c\"").as_deref(), Some("A=b c"));
        assert_eq!(assignment("#A=b"), None);
        for (line, expected) in [
            ("A DEFAULT=\"b c\"\tOVERRIDE=d", "A=b c|A=d"),
            ("A DEFAULT=b OVERRIDE=${A}", "A=b"),
            ("A DEFAULT=@{HOME}/x OVERRIDE=", ""),
        ] {
            assert_eq!(Vec::from_iter(fixed_settings(line)).join("|"), expected);
        }
        assert_eq!(env_file("Defaults:ann env_file = \"/a\", x").as_deref(), Some("/a"));
        assert_eq!(env_file("# Defaults env_file=/a"), None);
    }

    #[test]
    fn a_quoted_value_is_read_back_as_it_was() {
        for_seeds(|rng| {
            let value: String =
                (0..rng.usize(1..8)).map(|_| ['a', ' ', '=', ',', 'é'][rng.usize(..5)]).collect();
            let expected = format!("A={value}");
            assert_eq!(assignment(&format!("A=\"{value}\"")).unwrap(), expected);
            assert!(fixed_settings(&format!("A DEFAULT=\"{value}\"")).eq([expected]));
        });
    }
}
