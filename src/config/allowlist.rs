//! The allowlist file: absolute paths, one a line, with `#` comments.

use base::{error::Result, values::AbsolutePath};
use std::path::PathBuf;

pub fn parse(text: &str) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for (index, line) in text.lines().enumerate() {
        let comment = [" #", "\t#"].iter().filter_map(|start| line.find(start)).min();
        let entry = line[..comment.unwrap_or(line.len())].trim();
        if !entry.is_empty() && !entry.starts_with('#') {
            paths.push(path(entry).map_err(|error| error.at_line(index + 1))?);
        }
    }
    Ok(paths)
}

fn path(entry: &str) -> Result<PathBuf> {
    let path = AbsolutePath::try_from(entry.to_owned())?;
    if path.is_dir() {
        bail!("`{entry}` is a directory; list each program");
    }
    if entry.contains([' ', '\t']) && !path.exists() {
        bail!("`{entry}` does not exist; a line holds one path, without arguments");
    }
    Ok(path.to_path_buf())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_blanks_are_skipped() {
        let paths = parse("# tools\n\n  /usr/bin/a # why\n/opt/c#\n").unwrap();
        assert_eq!(paths, [PathBuf::from("/usr/bin/a"), "/opt/c#".into()]);
    }

    #[test]
    fn a_bad_entry_has_its_line() {
        for (entry, cause) in [
            ("ls", "absolute"),
            ("/usr/*", "wildcard"),
            ("/usr", "directory"),
            ("/bin/ls -l", "arguments"),
        ] {
            let error = parse(&format!("/bin/true\n{entry}\n")).unwrap_err();
            assert!(error.line == Some(2) && error.message.contains(cause), "{error}");
        }
    }
}
