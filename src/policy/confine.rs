//! Parses a rule's `confine`. `wrapper::confine` applies it.

use super::{named_lists::NamedLists, pattern::refuse_typography, yaml::Node};
use base::{error::Result, values::AbsolutePath};
use rpc::{
    confinement::{HOME, SocketFamily, capability_name, parse_capability},
    proto::Confinement,
};
use std::path::{Component, PathBuf};

/// The lists are limited, since they are sent with every verdict of the rule.
const MAX_LISTED: usize = 256;

pub fn parse(node: &Node, lists: &NamedLists) -> Result<Confinement> {
    if node.is_empty() {
        return Err(node.error("`confine` has no value; write `confine: {}` to allow nothing"));
    }
    node.fields(&["read", "list", "write", "capabilities", "sockets"])?;
    let list = |key: &str, parse: &dyn Fn(&str) -> Result<String>| {
        let Some(list) = node.get(key) else { return Ok(Vec::new()) };
        let values = lists.expand(list)?;
        if values.len() > MAX_LISTED {
            return Err(list.error(format!("`{key}` has more than {MAX_LISTED} entries")));
        }
        let read = |value: &Node| match value.is_empty() {
            true => Err(value.error("a value is missing; the home directory is \"~\", in quotes")),
            false => value.read(parse),
        };
        values.iter().map(read).collect()
    };
    Ok(Confinement {
        read: list("read", &path)?,
        list: list("list", &path)?,
        write: list("write", &path)?,
        capabilities: list("capabilities", &|name| parse_capability(name).map(capability_name))?,
        sockets: list("sockets", &|name| Ok(name.parse::<SocketFamily>()?.to_string()))?,
        writable_by_rules: Vec::new(),
    })
}

fn path(text: &str) -> Result<String> {
    refuse_typography(text)?;
    if text.trim().trim_end_matches('/') == HOME {
        return Ok(HOME.into());
    }
    if text.trim().starts_with(HOME) {
        bail!("the user could redirect `{text}`; name their whole home directory with \"~\"");
    }
    if text.contains(", /") || text.contains(",/") || text.trim().contains(" /") {
        bail!("`{text}` looks like several paths; write a list such as [/var/log, /srv]");
    }
    let path = AbsolutePath::try_from(text.to_owned())?;
    if path.components().any(|part| part == Component::ParentDir) {
        bail!("`{text}` has `..` in it; write the path that it leads to");
    }
    Ok(PathBuf::from_iter(path.components()).display().to_string())
}

#[cfg(test)]
mod tests {
    use crate::request::parse;

    fn confine(value: &str) -> Result<String, String> {
        let rules = parse(&format!("version: 2\nrules:\n- action: allow\n  confine: {value}\n"));
        let rules = rules.map_err(|error| error.to_string())?;
        Ok(rules.policy.rules[0].confine.as_ref().unwrap().to_string())
    }

    #[test]
    fn every_spelling_gives_the_same_confinement() {
        for (written, expected) in [
            ("{}", "read public system files"),
            ("{read: /var//log/}", "read /var/log"),
            ("{list: /, read: /a}", "read /a; list /"),
            ("{Write: ['~/', /a/./b]}", "write ~, /a/b"),
            ("{capabilities: [CAP_NET_RAW, syslog]}", "capabilities net_raw, syslog"),
            ("{read: [], sockets: [Inet]}", "sockets inet"),
        ] {
            assert_eq!(confine(written).as_deref(), Ok(expected));
        }
    }

    #[test]
    fn what_would_be_misread_is_refused_with_its_cause() {
        for (written, cause) in [
            ("", "confine: {}"),
            ("{reed: /a}", "did you mean `read`"),
            ("{read: var/log}", "not an absolute path"),
            ("{read: '/var/log/*'}", "wildcard"),
            ("{read: /a/../b}", "`..`"),
            ("{read: '/a, /b'}", "several paths"),
            ("{write: ~/notes}", "could redirect"),
            ("{capabilities: net_row}", "did you mean `net_raw`"),
            ("{sockets: tcp}", "unknown value `tcp`"),
            ("{}\n  match: {command: ''}", "a login cannot be confined"),
        ] {
            assert!(confine(written).unwrap_err().contains(cause), "{written}");
        }
        let denial = parse("version: 2\nrules: [{action: deny, confine: {}}]").unwrap_err();
        assert!(denial.message.contains("belongs in a rule that allows"));
        assert!(parse("rules: [{action: allow, confine: {}}]").is_err());
    }
}
