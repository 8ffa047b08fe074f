//! Parses the lines of a sudoers file, as sudoers(5) describes them.

use super::{
    scanner::Scanner,
    sudoers::{
        ADDRESS, Aliases, Command, CommandOptions, DefaultsLine, Entry, Item, Member, Name, Place,
        RunAs, Scope, Setting, Sudoers, rule_time,
    },
};
use base::error::{Error, Result};
use std::{net::IpAddr, path::Path};

/// Each option or tag that rules have nothing for, with the name of its `Defaults`.
const OPTIONS: [(&str, &str); 8] = [
    ("CWD", "runcwd"),
    ("CHROOT", "runchroot"),
    ("TIMEOUT", "command_timeout"),
    ("ROLE", "role"),
    ("TYPE", "type"),
    ("APPARMOR_PROFILE", "apparmor_profile"),
    ("PRIVS", "privs"),
    ("LIMITPRIVS", "limitprivs"),
];
const TAGS: [(&str, &str); 6] = [
    ("PASSWD", "authenticate"),
    ("INTERCEPT", "intercept"),
    ("LOG_INPUT", "log_input"),
    ("LOG_OUTPUT", "log_output"),
    ("MAIL", "send_mail"),
    ("FOLLOW", "sudoedit_follow"),
];
const DIGESTS: [&str; 4] = ["sha224", "sha256", "sha384", "sha512"];

/// An `@include` or an `@includedir`.
pub struct Include {
    pub path: String,
    pub is_directory: bool,
}

/// Reads one line and its continuations into `sudoers`, or returns it if it is an include.
pub fn line(scanner: &mut Scanner, file: &Path, sudoers: &mut Sudoers) -> Result<Option<Include>> {
    if let Some(include) = include(scanner)? {
        return Ok(Some(include));
    }
    if scanner.take_end() {
        return Ok(None);
    }
    let start = scanner.clone();
    let place = |end: &Scanner| {
        let text = start.rest[..start.rest.len() - end.rest.len()].replace("\\\n", " ");
        Error::new(Vec::from_iter(text.split_whitespace()).join(" "))
            .at_line(start.line)
            .in_file(file)
    };
    let keyword = scanner.identifier();
    match if scanner.rest.starts_with(['-', '.']) { "" } else { keyword } {
        "Defaults" => {
            let (scope, settings) = (scope(scanner)?, list(scanner, setting)?);
            sudoers.defaults.push(DefaultsLine { place: place(scanner), scope, settings });
        }
        "User_Alias" => aliases(scanner, &mut sudoers.user_aliases, name)?,
        "Runas_Alias" => aliases(scanner, &mut sudoers.run_as_aliases, name)?,
        "Host_Alias" => aliases(scanner, &mut sudoers.host_aliases, host)?,
        "Cmnd_Alias" | "Cmd_Alias" => aliases(scanner, &mut sudoers.command_aliases, command)?,
        _ => {
            *scanner = start.clone();
            entries(scanner, place, &mut sudoers.entries)?;
        }
    }
    end(scanner).map(|()| None)
}

fn end(scanner: &mut Scanner) -> Result<()> {
    if scanner.take_end() { Ok(()) } else { Err(scanner.unexpected("the end of the line")) }
}

fn include(scanner: &mut Scanner) -> Result<Option<Include>> {
    let mut ahead = scanner.clone();
    // With a `#`, it is a comment unless it begins the line and a blank follows it.
    if !(ahead.take_adjacent("#include") || ahead.take("@include")) {
        return Ok(None);
    }
    let is_directory = ahead.take_adjacent("dir");
    if !ahead.rest.starts_with([' ', '\t']) {
        return Ok(None);
    }
    *scanner = ahead;
    let path = scanner.word("", "a path")?;
    end(scanner).map(|()| Some(Include { path, is_directory }))
}

fn list<T>(
    scanner: &mut Scanner,
    mut read: impl FnMut(&mut Scanner) -> Result<T>,
) -> Result<Vec<T>> {
    let mut items = vec![read(scanner)?];
    while scanner.take(",") {
        items.push(read(scanner)?);
    }
    Ok(items)
}

fn is_alias_name(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_uppercase())
        && word.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
        && word != "ALL"
}

fn aliases<T>(
    scanner: &mut Scanner,
    known: &mut Aliases<T>,
    read: fn(&mut Scanner) -> Result<Item<T>>,
) -> Result<()> {
    loop {
        scanner.skip_blanks();
        let (start, name) = (scanner.clone(), scanner.identifier());
        if !is_alias_name(name) {
            return Err(start.unexpected("an alias's name in capital letters"));
        }
        scanner.expect("=")?;
        if known.insert(name.into(), list(scanner, read)?).is_some() {
            return Err(error!("the alias {name} is defined twice").at_line(start.line));
        }
        if !scanner.take(":") {
            return Ok(());
        }
    }
}

fn name(scanner: &mut Scanner) -> Result<Item<Name>> {
    let is_negated = scanner.negation();
    let is_quoted = scanner.rest.starts_with('"');
    let word = scanner.word(">!=:,()", "a name")?;
    let member = match &*word {
        "ALL" if !is_quoted => Member::One(Name::All),
        _ if is_alias_name(&word) && !is_quoted => Member::Alias(word),
        _ => Member::One(Name::of(&word)),
    };
    Ok(Item { is_negated, member })
}

fn host(scanner: &mut Scanner) -> Result<Item<Name>> {
    let mut ahead = scanner.clone();
    let is_negated = ahead.negation();
    let text = ahead.take_while(|c| c.is_ascii_alphanumeric() || ":./-*".contains(c));
    if text.split('/').next().is_some_and(|address| address.parse::<IpAddr>().is_ok()) {
        *scanner = ahead;
        return Ok(Item { is_negated, member: Member::One(Name::Other(ADDRESS, text.into())) });
    }
    name(scanner)
}

fn command(scanner: &mut Scanner) -> Result<Item<Command>> {
    let mut has_digest = false;
    while DIGESTS.iter().any(|digest| scanner.take(digest)) {
        scanner.expect(":")?;
        scanner.word(",", "a digest")?;
        scanner.take(",");
        has_digest = true;
    }
    let mut item = command_without_arguments(scanner)?;
    if let Member::One(command) = &mut item.member {
        command.has_digest = has_digest;
        if !matches!(&*command.program, "ALL" | "list") && !command.program.ends_with('/') {
            scanner.arguments(command)?;
        }
    } else if has_digest {
        return Err(error!("a digest needs a path, and not an alias").at_line(scanner.line));
    }
    Ok(item)
}

fn command_without_arguments(scanner: &mut Scanner) -> Result<Item<Command>> {
    let is_negated = scanner.negation();
    let start = scanner.clone();
    let program = match scanner.program()? {
        Some(program) => program,
        None => match scanner.identifier() {
            word @ ("ALL" | "sudoedit" | "list") => word.into(),
            word if is_alias_name(word) => {
                return Ok(Item { is_negated, member: Member::Alias(word.into()) });
            }
            _ => return Err(start.unexpected("a command's full path, or an alias")),
        },
    };
    Ok(Item { is_negated, member: Member::One(Command { program, ..Command::default() }) })
}

fn entries(
    scanner: &mut Scanner,
    place: impl Fn(&Scanner) -> Place,
    all: &mut Vec<Entry>,
) -> Result<()> {
    let (users, mut parts) = (list(scanner, name)?, Vec::new());
    while parts.is_empty() || scanner.take(":") {
        let hosts = list(scanner, host)?;
        scanner.expect("=")?;
        // Each command inherits the options of the one before it.
        let mut options = CommandOptions::default();
        let commands = list(scanner, |scanner| {
            read_options(scanner, &mut options)?;
            Ok((options.clone(), command(scanner)?))
        })?;
        parts.push((hosts, commands));
    }
    let place = place(scanner);
    all.extend(parts.into_iter().map(|(hosts, commands)| Entry {
        place: place.clone(),
        users: users.clone(),
        hosts,
        commands,
    }));
    Ok(())
}

fn read_options(scanner: &mut Scanner, options: &mut CommandOptions) -> Result<()> {
    if scanner.take("(") {
        let names = |scanner: &mut Scanner| {
            scanner.skip_blanks();
            if scanner.rest.starts_with([':', ')']) { Ok(Vec::new()) } else { list(scanner, name) }
        };
        let users = names(scanner)?;
        let groups = if scanner.take(":") { names(scanner)? } else { Vec::new() };
        scanner.expect(")")?;
        options.run_as = Some(RunAs { users, groups });
    }
    loop {
        let mut ahead = scanner.clone();
        let word = ahead.identifier();
        let (tag, is_on) = word.strip_prefix("NO").map_or((word, true), |tag| (tag, false));
        let find = |known: &[(&str, &'static str)], word| {
            known.iter().find(|(name, _)| *name == word).map(|(_, setting)| setting.to_string())
        };
        if ahead.take("=") {
            let value = ahead.word(",:()", "a value")?;
            let time = || rule_time(&value).map(Some).map_err(|error| error.at_line(ahead.line));
            match (word, find(&OPTIONS, word)) {
                ("NOTBEFORE", _) => options.not_before = time()?,
                ("NOTAFTER", _) => options.not_after = time()?,
                (_, Some(setting)) => _ = options.others.insert(setting, Some(value)),
                _ => {
                    return Err(
                        error!("`{word}` is not an option that is known here").at_line(ahead.line)
                    );
                }
            }
        } else if ahead.take(":") {
            match (tag, find(&TAGS, tag)) {
                ("EXEC", _) => options.noexec = Some(!is_on),
                ("SETENV", _) => options.setenv = Some(is_on),
                (_, Some(setting)) => _ = options.others.insert(setting, is_on.then(String::new)),
                // It is a command, and the colon begins the part for other hosts.
                _ => return Ok(()),
            }
        } else {
            return Ok(());
        }
        *scanner = ahead;
    }
}

fn scope(scanner: &mut Scanner) -> Result<Scope> {
    Ok(if scanner.take_adjacent(":") {
        Scope::Users(list(scanner, name)?)
    } else if scanner.take_adjacent("@") {
        Scope::Hosts(list(scanner, host)?)
    } else if scanner.take_adjacent(">") {
        Scope::RunAs(list(scanner, name)?)
    } else if scanner.take_adjacent("!") {
        Scope::Commands(list(scanner, command_without_arguments)?)
    } else {
        Scope::Everything
    })
}

fn setting(scanner: &mut Scanner) -> Result<(String, Setting)> {
    let is_negated = scanner.negation();
    let name = scanner.identifier();
    if name.is_empty() {
        return Err(scanner.unexpected("the name of a setting"));
    }
    let operators =
        [("+=", Setting::Add as fn(_) -> _), ("-=", Setting::Remove), ("=", Setting::Set)];
    let setting = match operators.into_iter().find(|(text, _)| !is_negated && scanner.take(text)) {
        Some((_, with_value)) => with_value(scanner.word(",", "a value")?),
        None => Setting::Flag(!is_negated),
    };
    Ok((name.into(), setting))
}
