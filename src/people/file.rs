//! Parses `people.yaml`.

use super::credential::Credential;
use base::error::Result;
use host::accounts::is_spelling_of;
use policy::{
    Glob,
    rule_tests::GroupsOfPeople,
    yaml::{self, Node},
};
use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

const KEYS: [&str; 6] =
    ["version", "shared_accounts", "default_person", "people", "authorities", "revoked"];
const MAX_NAME_BYTES: usize = 128;
const MAX_PEOPLE: usize = 100_000;
const MAX_KEYS_OF_A_PERSON: usize = 64;
const MAX_AUTHORITIES: usize = 256;
/// The limit of every other list.
const MAX_ITEMS: usize = 10_000;

#[derive(Default)]
pub struct People {
    pub shared_accounts: Vec<String>,
    /// Whose a login to a shared account is if no known key has opened it.
    pub default_person: Option<String>,
    /// Everybody who is listed and not revoked.
    pub groups: Arc<GroupsOfPeople>,
    /// Each listed key's person, by the key's fingerprint.
    pub owners: HashMap<String, String>,
    pub authorities: Vec<Authority>,
    pub(super) revoked_names: Vec<String>,
    pub revoked_keys: HashSet<String>,
}

pub struct Authority {
    pub fingerprint: String,
    /// The only groups that its certificates can give.
    pub groups: Vec<String>,
    /// The key IDs that it may issue. Without a pattern, it may issue any.
    pub names: Vec<Glob>,
    pub line: usize,
}

impl Authority {
    pub fn may_name(&self, name: &str) -> bool {
        self.names.is_empty() || self.names.iter().any(|glob| glob.matches(name.as_bytes()))
    }
}

/// A name goes into rules, logs, packets and file names, and must not pass for a uid or a pattern.
pub(super) fn check_name(name: &str) -> Result<()> {
    let is_plain = |c: char| c.is_alphanumeric() || " ._-@+:/=#".contains(c);
    let is_name = name.len() <= MAX_NAME_BYTES
        && name.chars().all(is_plain)
        && name.starts_with(|c: char| c.is_alphanumeric() || c == '_')
        && !name.ends_with(' ')
        && !name.bytes().all(|byte| byte.is_ascii_digit());
    if !is_name {
        bail!(
            "a name has up to {MAX_NAME_BYTES} bytes of letters, digits, spaces and ._-@+:/=#, begins with a letter, a digit or _, and is not a number"
        );
    }
    Ok(())
}

fn name(text: &str) -> Result<String> {
    check_name(text).map(|()| text.into())
}

/// The name of an account or a group. Those of a directory can have nearly any character.
fn host_name(text: &str) -> Result<String> {
    if text.is_empty() || text.starts_with(['%', '!']) || text.contains(['*', '?', '[', ',']) {
        bail!("`{text}` is not one plain name; write several as a list: [a, b]");
    }
    Ok(text.into())
}

/// Returns a key's fingerprint. The text is never repeated, since it might be a private key.
fn key(text: &str) -> Result<String> {
    let mut types = text.split_whitespace().filter(|word| word.starts_with("AAAA"));
    match Credential::parse(text) {
        _ if types.nth(1).is_some() => bail!("this is more than one key; write them as a list"),
        Some(Credential::Certificate(_)) => {
            bail!("this is a certificate; list the key that has signed it under `authorities`")
        }
        Some(key) => Ok(key.fingerprint()),
        None => bail!(
            "this is not a public key; copy the line of its .pub file, with no options before it"
        ),
    }
}

fn fingerprint(text: &str) -> Result<String> {
    let parsed = text.parse::<ssh_key::Fingerprint>().ok().filter(|parsed| parsed.is_sha256());
    let why =
        "this is not a fingerprint as `ssh-keygen -l` prints it, with SHA256: and 43 characters";
    parsed.map(|parsed| parsed.to_string()).ok_or_else(|| error!("{why}"))
}

/// The items under a key that may be missing, and that has one value or a list.
fn items<'a>(parent: &'a Node, key: &str, most: usize) -> Result<&'a [Node]> {
    let Some(node) = parent.get(key).filter(|node| !node.is_empty()) else { return Ok(&[]) };
    if node.one_or_many().len() > most {
        return Err(node.error(format!("`{key}` is limited to {most} items")));
    }
    Ok(node.one_or_many())
}

fn list<T>(parent: &Node, key: &str, parse: fn(&str) -> Result<T>) -> Result<Vec<T>> {
    items(parent, key, MAX_ITEMS)?.iter().map(|item| item.read(parse)).collect()
}

impl People {
    pub fn parse(text: &str) -> Result<Self> {
        let root = yaml::parse(text, None)?.ok_or_else(|| {
            error!("it is empty; to have no people, write `version: 1` and `shared_accounts: []`")
        })?;
        root.fields(&KEYS)?;
        let needed = |key| root.get(key).ok_or_else(|| root.error(format!("`{key}` is missing")));
        needed("version")?.read(|version| match version {
            "1" => Ok(()),
            other => bail!("version {other} is unknown; this release reads version 1"),
        })?;
        // Otherwise the start of a file could be taken for one that opens these accounts to any key.
        if needed("shared_accounts")?.is_empty() {
            return Err(needed("shared_accounts")?
                .error("`shared_accounts` has no value; write [] for none"));
        }
        let mut people = Self {
            shared_accounts: list(&root, "shared_accounts", host_name)?,
            default_person: root.get("default_person").map(|node| node.read(name)).transpose()?,
            ..Self::default()
        };
        for item in items(&root, "revoked", MAX_ITEMS)? {
            match item.text()? {
                text if text.contains(" AAAA") => drop(people.revoked_keys.insert(item.read(key)?)),
                text if text.to_uppercase().starts_with("SHA256:") || text.starts_with("MD5:") => {
                    people.revoked_keys.insert(item.read(fingerprint)?);
                }
                _ => people.revoked_names.push(item.read(name)?),
            }
        }
        if let Some(node) = root.get("people") {
            people.add_people(node)?;
        }
        for item in items(&root, "authorities", MAX_AUTHORITIES)? {
            people.add_authority(item)?;
        }
        if let Some((name, node)) = people.default_person.as_ref().zip(root.get("default_person"))
            && (people.is_revoked(name) || people.owners.values().any(|owner| owner == name))
        {
            return Err(node.error(format!(
                "anybody can be {name}, so that name can have no keys and cannot be revoked"
            )));
        }
        Ok(people)
    }

    fn add_people(&mut self, node: &Node) -> Result<()> {
        let (entries, mut groups, mut spellings) =
            (node.entries()?, GroupsOfPeople::new(), HashMap::new());
        if entries.len() > MAX_PEOPLE {
            return Err(node.error(format!("`people` is limited to {MAX_PEOPLE} names")));
        }
        for (person, fields) in entries {
            self.check_person(person).map_err(|why| fields.error(format!("`{person}`: {why}")))?;
            if let Some(other) = spellings.insert(person.to_lowercase(), person) {
                return Err(fields.error(format!("`{person}` differs from `{other}` only in case")));
            }
            fields.fields(&["groups", "keys"])?;
            for item in items(fields, "keys", MAX_KEYS_OF_A_PERSON)? {
                match self.owners.insert(item.read(key)?, person.into()) {
                    Some(other) if other != person => {
                        let both = format!("{other} has this key too, and a key names one person");
                        return Err(item.error(both));
                    }
                    _ => {}
                }
            }
            groups.insert(person.into(), list(fields, "groups", host_name)?);
        }
        self.revoked_names.iter().for_each(|name| drop(groups.remove(name)));
        self.groups = groups.into();
        Ok(())
    }

    fn add_authority(&mut self, node: &Node) -> Result<()> {
        node.fields(&["key", "groups", "names"])?;
        let fingerprint =
            node.get("key").ok_or_else(|| node.error("the authority has no `key`"))?.read(key)?;
        if let Some(owner) = self.owners.get(&fingerprint) {
            return Err(node.error(format!("this is {owner}'s key, who could then take any name")));
        }
        if let Some(other) = self.authorities.iter().find(|one| one.fingerprint == fingerprint) {
            return Err(node.error(format!("line {} has this authority too", other.line)));
        }
        let (groups, names) = (list(node, "groups", host_name)?, list(node, "names", Glob::parse)?);
        if names.is_empty() && node.get("names").is_some() {
            return Err(node.error("`names` is empty; leave it out to accept any key ID"));
        }
        self.authorities.push(Authority { fingerprint, groups, names, line: node.line });
        Ok(())
    }

    pub(super) fn check_person(&self, name: &str) -> Result<()> {
        let mut accounts = self.shared_accounts.iter().map(String::as_str).chain(["root"]);
        // `deploy@ci` is a usual key ID, and no rule takes it for the account.
        if accounts.any(|account| account.eq_ignore_ascii_case(name)) {
            bail!("root and the shared accounts are not people");
        }
        check_name(name)
    }

    pub fn is_shared(&self, account: &str) -> bool {
        self.shared_accounts.iter().any(|shared| shared == account)
    }

    /// Whether this lets in what `other` kept out, as the start of a file that is being written may.
    pub fn lacks_restrictions_of(&self, other: &Self) -> bool {
        let is_narrower = |before: &Authority| {
            let now = self.authorities.iter().find(|one| one.fingerprint == before.fingerprint);
            !before.names.is_empty() && now.is_some_and(|now| now.names.is_empty())
        };
        !other.shared_accounts.iter().all(|account| self.is_shared(account))
            || !other.revoked_names.iter().all(|name| self.revoked_names.contains(name))
            || !other.revoked_keys.is_subset(&self.revoked_keys)
            || other.authorities.iter().any(is_narrower)
    }

    pub fn has_group(&self, name: &str) -> bool {
        let lists = self.groups.values().chain(self.authorities.iter().map(|one| &one.groups));
        lists.flatten().any(|group| group == name)
    }

    /// Whether no key can belong to anybody.
    pub fn knows_no_key(&self) -> bool {
        self.owners.is_empty() && self.authorities.is_empty()
    }

    pub fn is_revoked(&self, name: &str) -> bool {
        self.revoked_names.iter().any(|revoked| is_spelling_of(revoked, name))
    }
}
