//! Reads the output of `cvtsudoers -f json`. A key that is not known is an error, since it may
//! restrict something.

use super::sudoers::{
    ADDRESS, Aliases, Command, CommandOptions, DefaultsLine, Entry, Item, Member, NETGROUP, Name,
    PLUGIN_GROUP, RunAs, Scope, Setting, Sudoers, rule_time,
};
use base::{
    error::{Error, Result},
    text::truncated,
};
use serde_json::{Map, Value};
use std::path::Path;

pub fn parse(text: &str, file: &Path) -> Result<Sudoers> {
    let root: Value = serde_json::from_str(text)
        .or_else(|error| serde_json::from_str(&repaired(text)).map_err(|_| error))
        .map_err(|error| error!("not valid JSON: {error}"))?;
    let sections = [
        "Defaults",
        "User_Aliases",
        "Runas_Aliases",
        "Host_Aliases",
        "Command_Aliases",
        "Cmnd_Aliases",
        "User_Specs",
    ];
    object(&root, &sections)?;
    let mut sudoers = Sudoers {
        user_aliases: aliases(&root["User_Aliases"], name)?,
        run_as_aliases: aliases(&root["Runas_Aliases"], name)?,
        host_aliases: aliases(&root["Host_Aliases"], name)?,
        command_aliases: aliases(&root["Command_Aliases"], command)?,
        ..Sudoers::default()
    };
    sudoers.command_aliases.extend(aliases(&root["Cmnd_Aliases"], command)?);
    let mut number = 0;
    let mut next_place = |value: &Value| {
        number += 1;
        Error::new(value).at_line(number).in_file(file)
    };
    for line in array(&root["Defaults"])? {
        object(line, &["Binding", "Options"])?;
        let (scope, settings) = (scope(&line["Binding"])?, settings(&line["Options"])?);
        sudoers.defaults.push(DefaultsLine { place: next_place(line), scope, settings });
    }
    for entry in array(&root["User_Specs"])? {
        object(entry, &["User_List", "Host_List", "Cmnd_Specs"])?;
        sudoers.entries.push(Entry {
            place: next_place(entry),
            users: list(&entry["User_List"], name)?,
            hosts: list(&entry["Host_List"], name)?,
            commands: list(&entry["Cmnd_Specs"], commands)?.concat(),
        });
    }
    Ok(sudoers)
}

/// cvtsudoers 1.9.13 writes `runcwd` and `runchroot` into an array without braces around them.
fn repaired(text: &str) -> String {
    let repair = |line: &str| match line.trim_start().split_once(':') {
        Some(("\"runcwd\"" | "\"runchroot\"", _)) => {
            format!(
                "{{{}}}{}",
                line.trim_end_matches(','),
                if line.ends_with(',') { "," } else { "" }
            )
        }
        _ => line.into(),
    };
    text.lines().map(repair).collect()
}

fn unknown(value: &Value) -> Error {
    error!("this is not what cvtsudoers is known to write: {}", truncated(&value.to_string(), 200))
}

fn object<'a>(value: &'a Value, keys: &[&str]) -> Result<&'a Map<String, Value>> {
    let map = value.as_object().ok_or_else(|| unknown(value))?;
    match map.keys().find(|key| !keys.contains(&key.as_str())) {
        Some(key) => bail!("the key `{key}` is not one that cvtsudoers is known to write there"),
        None => Ok(map),
    }
}

fn array(value: &Value) -> Result<&[Value]> {
    if value.is_null() {
        Ok(&[])
    } else {
        value.as_array().map(Vec::as_slice).ok_or_else(|| unknown(value))
    }
}

fn list<T>(value: &Value, read: impl Fn(&Value) -> Result<T>) -> Result<Vec<T>> {
    array(value)?.iter().map(read).collect()
}

fn aliases<T>(value: &Value, read: fn(&Value) -> Result<Item<T>>) -> Result<Aliases<T>> {
    if value.is_null() {
        return Ok(Aliases::new());
    }
    let entries = value.as_object().ok_or_else(|| unknown(value))?.iter();
    entries.map(|(name, items)| Ok((name.clone(), list(items, read)?))).collect()
}

fn text(value: &Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(number) => Ok(number.to_string()),
        _ => Err(unknown(value)),
    }
}

/// Splits a member of a list into its one key, that key's text, and whether it is negated.
fn member(value: &Value) -> Result<(&str, String, bool)> {
    let entries = value.as_object().into_iter().flatten();
    let own =
        Vec::from_iter(entries.filter(|(key, _)| *key != "negated" && !key.starts_with("sha")));
    match (&own[..], &value["negated"]) {
        ([(key, content)], negated @ (Value::Null | Value::Bool(_))) => {
            Ok((key, text(content)?, negated == true))
        }
        _ => Err(unknown(value)),
    }
}

fn name(value: &Value) -> Result<Item<Name>> {
    let (key, text, is_negated) = member(value)?;
    let name = match key {
        "useralias" | "runasalias" | "hostalias" => {
            return Ok(Item { is_negated, member: Member::Alias(text) });
        }
        "username" | "usergroup" | "hostname" if text == "ALL" => Name::All,
        "username" | "hostname" => Name::Plain(text),
        "userid" => Name::of(&format!("#{text}")),
        "usergroup" => Name::of(&format!("%{text}")),
        "usergid" => Name::of(&format!("%#{text}")),
        "netgroup" => Name::Other(NETGROUP, format!("+{text}")),
        "nonunixgroup" => Name::Other(PLUGIN_GROUP, format!("%:{text}")),
        "nonunixgid" => Name::Other(PLUGIN_GROUP, format!("%:#{text}")),
        "networkaddr" => Name::Other(ADDRESS, text),
        _ => return Err(unknown(value)),
    };
    Ok(Item { is_negated, member: Member::One(name) })
}

/// In a list of run-as groups, sudoers has no `%` before a name.
fn run_as_group(value: &Value) -> Result<Item<Name>> {
    let Item { is_negated, member } = name(value)?;
    let member = match member {
        Member::One(Name::Group(group)) => Member::One(Name::Plain(group)),
        Member::One(Name::GroupId(gid)) => Member::One(Name::Id(gid)),
        other => other,
    };
    Ok(Item { is_negated, member })
}

fn command(value: &Value) -> Result<Item<Command>> {
    let (key, text, is_negated) = member(value)?;
    let member = match key {
        "cmndalias" => Member::Alias(text),
        "command" => {
            let space = if text.starts_with('^') {
                text.find("$ ").map(|end| end + 1)
            } else {
                text.find(' ')
            };
            Member::One(Command {
                program: text[..space.unwrap_or(text.len())].into(),
                args: space.map(|space| text[space + 1..].into()),
                has_escaped_space: false,
                has_digest: value
                    .as_object()
                    .into_iter()
                    .flatten()
                    .any(|(key, _)| key.starts_with("sha")),
            })
        }
        _ => return Err(unknown(value)),
    };
    Ok(Item { is_negated, member })
}

fn commands(spec: &Value) -> Result<Vec<(CommandOptions, Item<Command>)>> {
    let keys = [
        "runasusers",
        "runasgroups",
        "Options",
        "Commands",
        "SELinux_Spec",
        "AppArmor_Spec",
        "Solaris_Priv_Spec",
    ];
    let map = object(spec, &keys)?;
    let mut options = CommandOptions::default();
    if map.contains_key("runasusers") || map.contains_key("runasgroups") {
        let mut users = list(&spec["runasusers"], name)?;
        users.retain(|user| user.member != Member::One(Name::Plain(String::new())));
        options.run_as = Some(RunAs { users, groups: list(&spec["runasgroups"], run_as_group)? });
    }
    for key in &keys[4..] {
        options
            .others
            .extend(map.get(*key).map(|value| (key.to_string(), Some(value.to_string()))));
    }
    for (name, setting) in settings(&spec["Options"])? {
        match (&*name, setting) {
            ("noexec", Setting::Flag(is_on)) => options.noexec = Some(is_on),
            ("setenv", Setting::Flag(is_on)) => options.setenv = Some(is_on),
            ("notbefore", Setting::Set(time)) => options.not_before = Some(rule_time(&time)?),
            ("notafter", Setting::Set(time)) => options.not_after = Some(rule_time(&time)?),
            (_, Setting::Flag(is_on)) => _ = options.others.insert(name, is_on.then(String::new)),
            (_, Setting::Set(value) | Setting::Add(value) | Setting::Remove(value)) => {
                _ = options.others.insert(name, Some(value))
            }
        }
    }
    // `ALL` implies SETENV, which cvtsudoers then also writes for the commands that follow it.
    if spec["Commands"][0]["command"] == "ALL" && spec["Commands"][0]["negated"] != true {
        options.setenv.take_if(|is_on| *is_on);
    }
    list(&spec["Commands"], |one| Ok((options.clone(), command(one)?)))
}

fn scope(binding: &Value) -> Result<Scope> {
    let keys = list(binding, |one| member(one).map(|(key, ..)| key.to_owned()))?;
    let has = |kinds: &[&str]| keys.iter().any(|key| kinds.contains(&key.as_str()));
    Ok(match () {
        _ if keys.is_empty() => Scope::Everything,
        _ if has(&["command", "cmndalias"]) => Scope::Commands(list(binding, command)?),
        _ if has(&["hostname", "hostalias", "networkaddr"]) => Scope::Hosts(list(binding, name)?),
        _ if has(&["runasalias"]) => Scope::RunAs(list(binding, name)?),
        _ if has(&["useralias"]) => Scope::Users(list(binding, name)?),
        _ => Scope::UsersOrRunAs(list(binding, name)?),
    })
}

fn settings(options: &Value) -> Result<Vec<(String, Setting)>> {
    let mut found = Vec::new();
    for option in array(options)? {
        let entries = option.as_object().ok_or_else(|| unknown(option))?;
        for (name, value) in entries.iter().filter(|(key, _)| *key != "operation") {
            let words = || list(value, text).map(|words| words.join(" "));
            let setting = match (option["operation"].as_str(), value) {
                (None, Value::Bool(is_on)) => Setting::Flag(*is_on),
                (None, _) => Setting::Set(text(value)?),
                (Some("list_assign"), _) => Setting::Set(words()?),
                (Some("list_add"), _) => Setting::Add(words()?),
                (Some("list_remove"), _) => Setting::Remove(words()?),
                _ => return Err(unknown(option)),
            };
            found.push((name.clone(), setting));
        }
    }
    Ok(found)
}
