//! Converts sudoers' lists of users, groups and hosts.
//!
//! In such a list the last member that matches decides. So each member that is not negated matches,
//! except where a later negated member does.

use super::{
    remarks::{LineRemarks, RemarkKind},
    rule::{FieldValue, Fields, Key, Match, add_values, as_glob},
    sudoers::{Aliases, Item, Member, Name},
    wildcards::{self, Piece},
};
use base::error::Result;
use host::accounts;
use nix::unistd::{Gid, Group};
use policy::Action;

const MAX_MEMBERS: usize = 10_000;
const MAX_DEPTH: usize = 64;

/// A member of a list whose aliases have been written out.
pub struct Expanded<'a, T> {
    pub is_negated: bool,
    /// The error is the name of an alias that is not defined.
    pub member: Result<&'a T, &'a str>,
    /// The alias in the list itself through which the member was reached.
    pub alias: Option<&'a str>,
}

pub fn expand<'a, T>(
    items: &'a [Item<T>],
    aliases: &'a Aliases<T>,
) -> Result<Vec<Expanded<'a, T>>> {
    let mut expanded = Vec::new();
    let mut pending = Vec::from_iter(items.iter().rev().map(|item| (item, false, None, 0)));
    while let Some((item, outer_negation, alias, depth)) = pending.pop() {
        let is_negated = item.is_negated != outer_negation;
        // An alias's own exceptions do not belong to the list that stands for it.
        let alias = alias.filter(|_| !item.is_negated);
        match &item.member {
            Member::One(one) => expanded.push(Expanded { is_negated, member: Ok(one), alias }),
            Member::Alias(name) if depth == MAX_DEPTH => bail!("the alias {name} contains itself"),
            Member::Alias(name) => match aliases.get(name).filter(|inner| !inner.is_empty()) {
                Some(inner) => pending.extend(inner.iter().rev().map(|item| {
                    (item, is_negated, if depth == 0 { Some(&**name) } else { alias }, depth + 1)
                })),
                None => expanded.push(Expanded { is_negated, member: Err(name), alias }),
            },
        }
        if expanded.len() > MAX_MEMBERS {
            bail!("with its aliases, a list has more than {MAX_MEMBERS} members");
        }
    }
    Ok(expanded)
}

/// What a member of a list stands for.
enum Meaning {
    Everybody,
    Values(Key, Vec<FieldValue>),
    /// Rules cannot express it. The text names it.
    Unknown(String),
}

/// Converts a list for the field `key`, which is `User` for users and groups alike. A rule is needed
/// for each of the results. Where rules cannot express a member, an allow rule gets narrower and a
/// deny rule wider.
pub fn convert(
    items: &[Item<Name>],
    aliases: &Aliases<Name>,
    key: Key,
    action: Action,
    remarks: &mut LineRemarks,
) -> Result<Vec<Match>> {
    let (mut found, mut except) = (Vec::<Match>::new(), Fields::new());
    for Expanded { is_negated, member, alias } in expand(items, aliases)?.into_iter().rev() {
        // sudo takes the name of an alias that is not defined for a plain name.
        let name = member.cloned().unwrap_or_else(|name| {
            remarks.add(
                RemarkKind::Note,
                format!("there is no alias {name}, so it is taken as a name"),
            );
            Name::Plain(name.into())
        });
        let meaning = match meaning(&name, key, remarks) {
            Meaning::Unknown(what) => {
                let (kind, effect) = match (action, is_negated) {
                    (Action::Allow, false) => {
                        (RemarkKind::LeftOut, "it gets nothing from this line")
                    }
                    (Action::Allow, true) => (
                        RemarkKind::LeftOut,
                        "the members before that exception get nothing from this line",
                    ),
                    (_, false) => (RemarkKind::Stricter, "the denial applies as if it were ALL"),
                    (_, true) => (RemarkKind::Stricter, "the denial makes no exception for it"),
                };
                remarks.add(kind, format!("rules cannot express {what}, so {effect}"));
                if is_negated != (action == Action::Allow) {
                    continue;
                }
                Meaning::Everybody
            }
            known => known,
        };
        let Meaning::Values(key, mut values) = meaning else {
            if !is_negated {
                // It includes the later members too, unless there is an exception between them.
                found.retain(|later| later.except != except);
                let has_default = matches!(key, Key::User | Key::Host);
                let anybody = FieldValue::new("*", (key == Key::RunAs).then_some("root"));
                let fields = Fields::from_iter((!has_default).then(|| (key, vec![anybody])));
                found.push(Match { fields, except });
            }
            break;
        };
        values.iter_mut().for_each(|value| value.alias = alias.map(String::from));
        values.reverse();
        let is_alike =
            |other: &&mut Match| other.except == except && other.fields.contains_key(&key);
        match found.iter_mut().find(is_alike) {
            _ if values.is_empty() => {}
            _ if is_negated => add_values(except.entry(key).or_default(), &values),
            Some(alike) => add_values(alike.fields.entry(key).or_default(), &values),
            None => found.push(Match { except: except.clone(), ..Match::of(key, values) }),
        }
    }
    found.reverse();
    let lists =
        found.iter_mut().flat_map(|one| one.fields.values_mut().chain(one.except.values_mut()));
    lists.for_each(|values| values.reverse());
    Ok(found)
}

fn meaning(name: &Name, key: Key, remarks: &mut LineRemarks) -> Meaning {
    let group_by_id = |gid: u32| Group::from_gid(Gid::from_raw(gid)).ok().flatten();
    let mut by_id = |kind: &str, id: u32, name: Option<String>| match name {
        Some(name) => {
            remarks.add(
                RemarkKind::Note,
                format!("the {kind} {id} is written as {name}, its name on this host"),
            );
            Ok(name)
        }
        None => Err(Meaning::Unknown(format!("the {kind} {id}, which has no name on this host"))),
    };
    let resolved = match (name, key) {
        (Name::All, _) => Err(Meaning::Everybody),
        (Name::Other(kind, text), _) => Err(Meaning::Unknown(format!("{kind} {text}"))),
        (Name::Plain(host), Key::Host) => return host_pattern(host, remarks),
        (Name::Plain(name), _) => Ok((name.clone(), key == Key::RunAsGroup)),
        (Name::Id(uid), Key::RunAs) => {
            return Meaning::Values(
                key,
                [uid.to_string()]
                    .into_iter()
                    .chain(accounts::by_uid(*uid).map(|user| user.name))
                    .map(|name| FieldValue::literal(&name))
                    .rev()
                    .collect(),
            );
        }
        (Name::Id(uid), Key::User) => {
            by_id("uid", *uid, accounts::by_uid(*uid).map(|user| user.name))
                .map(|name| (name, false))
        }
        (Name::Id(gid), Key::RunAsGroup) | (Name::GroupId(gid), Key::User | Key::RunAs) => {
            by_id("gid", *gid, group_by_id(*gid).map(|group| group.name)).map(|name| (name, true))
        }
        (Name::Group(group), Key::User | Key::RunAs) => Ok((group.clone(), true)),
        _ => Err(Meaning::Unknown(format!("a user or a group in a list for `{}`", key.word()))),
    };
    let (name, is_group) = match resolved {
        Ok((name, _)) if name.contains(',') || name.trim() != name => {
            return Meaning::Unknown(format!("the name `{name}`"));
        }
        Ok(resolved) => resolved,
        Err(meaning) => return meaning,
    };
    // sudo ignores the case of names. Where they differ, the name service nearly always has lower case.
    let mut names = vec![name.clone(), name.to_lowercase()];
    names.dedup();
    let values = |names: &[String]| names.iter().map(|name| FieldValue::literal(name)).collect();
    match (key, is_group) {
        (Key::User, true) => Meaning::Values(Key::Group, values(&names)),
        (Key::RunAs, true) => {
            match names.iter().find_map(|name| Group::from_name(name).ok().flatten()) {
                Some(group) => {
                    remarks.add(RemarkKind::Note, format!("`run_as` takes no group, so %{name} is written as its present members on this host"));
                    Meaning::Values(key, values(&members(group)))
                }
                None => Meaning::Unknown(format!(
                    "the members of %{name}, a group that this host lacks"
                )),
            }
        }
        _ => Meaning::Values(key, values(&names)),
    }
}

/// The listed members of a group, and the local accounts that have it as their primary group.
fn members(Group { mem: mut names, gid, .. }: Group) -> Vec<String> {
    let accounts = std::fs::read_to_string("/etc/passwd").unwrap_or_default();
    let has_it = |line: &&str| line.split(':').nth(3) == Some(&gid.to_string());
    names.extend(
        accounts.lines().filter(has_it).filter_map(|line| line.split(':').next()).map(String::from),
    );
    names.sort();
    names.dedup();
    names
}

/// sudo compares a pattern without a dot with the short name only, and a rule compares it with both.
fn host_pattern(host: &str, remarks: &mut LineRemarks) -> Meaning {
    let pieces = wildcards::pieces(&host.to_lowercase());
    let has_dot = host.contains('.');
    if has_dot {
        remarks.add(RemarkKind::Note, format!("{host} matches only if `hostname` prints the full name, since rules ask no DNS server"));
    }
    let has_inner_star = pieces.iter().rev().skip(1).any(|piece| *piece == Piece::Star);
    let pattern = match wildcards::to_glob(&pieces).filter(|_| has_dot || !has_inner_star) {
        Some(glob) => as_glob(glob),
        None => format!("~^{}$", wildcards::to_regex(&pieces, if has_dot { "" } else { "." })),
    };
    Meaning::Values(
        Key::Host,
        vec![FieldValue::new(pattern, wildcards::example(&pieces).as_deref())],
    )
}
