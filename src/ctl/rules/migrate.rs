//! `sessionctl migrate`: the version 2 form of the command rules, and what that would change.

use crate::files::Files;
use base::{error::Result, file, logging::print_error, text::sanitized};
use command::sudo::is_sudo;
use host::{
    paths::{self, FileId, PathWalk, naming},
    programs::{self, Fact},
};
use policy::{
    Action, CommandField, CommandRule, RuleSources, Rules, Version, request,
    yaml::{self, Node},
};

pub fn run(files: &Files) -> Result<()> {
    let path =
        files.policy.clone().map_or_else(|| files.authd().map(|config| config.policy()), Ok)?;
    let rules =
        Rules::load(&path, &mut RuleSources::on_disk()).map_err(|error| error.in_file(&path))?;
    let text = file::load(&path, |text| Ok(text.to_owned()))?;
    if rules.version == Version::Two {
        print_error(
            crate::output::PROGRAM,
            format_args!("{} is of version 2 already", path.display()),
        );
        crate::output::print(text.as_bytes());
        return Ok(());
    }
    let (migrated, changes) = migrate(&text, &rules).map_err(|error| error.in_file(&path))?;
    crate::output::print(migrated.as_bytes());
    for change in &changes {
        print_error(crate::output::PROGRAM, format_args!("would change: {}", sanitized(change)));
    }
    Ok(())
}

/// Whether a rule lets a user become another.
fn leads_to_others(rule: &CommandRule) -> bool {
    let changes_user =
        |program: Vec<u8>| is_sudo(&program) || programs::has(&program, Fact::SwitchesUser);
    let mut patterns = rule.patterns(CommandField::Command);
    rule.action == Action::Allow
        && (rule.condition(CommandField::Command).is_none()
            || patterns.any(|pattern| pattern.literal().is_none_or(changes_user)))
}

fn migrate(text: &str, rules: &Rules) -> Result<(String, Vec<String>)> {
    let (policy, root) = (&rules.policy, yaml::parse(text, None)?);
    let nodes = root
        .as_ref()
        .and_then(|root| root.get("rules"))
        .map(Node::list)
        .transpose()?
        .unwrap_or_default();
    let reaches_others =
        policy.default_action == Action::Allow || policy.rules.iter().any(leads_to_others);
    // Comments on lines of their own stay in front of the same rule.
    let lines: Vec<&str> = text.lines().map(str::trim_start).collect();
    let comments = |from: usize, to: usize, indent: &str| -> String {
        let between = lines.iter().take(to).skip(from).filter(|line| line.starts_with('#'));
        between.map(|line| format!("{indent}{line}\n")).collect()
    };
    let mut done =
        lines.iter().position(|line| line.to_lowercase().starts_with("rules")).unwrap_or(0);
    let (mut body, mut changes, mut widened) = (String::new(), Vec::new(), 0);
    let head = comments(0, done, "");
    for (node, rule) in nodes.iter().zip(&policy.rules) {
        body += &comments(done, node.line, "  ");
        done = done.max(node.line);
        let mut fields = Vec::new();
        for (field, value) in node.get("match").map(Node::entries).transpose()?.unwrap_or_default()
        {
            let field = field.to_lowercase();
            let value = if field == "command" {
                with_every_name(value, rule)?
            } else {
                without_lists(value)?
            };
            fields.push(format!("{field}: {value}"));
        }
        if rule.action == Action::Allow
            && rule.condition(CommandField::RunAs).is_none()
            && reaches_others
            && !rule.is_about_login()
        {
            fields.push("run_as: \"*\"".into());
            widened += 1;
        }
        // The log identifies an unnamed rule by its line, which changes, so the old name is kept.
        body += &format!("  - name: {}\n", yaml::scalar(&rule.name));
        if !fields.is_empty() {
            body += &format!("    match: {{ {} }}\n", fields.join(", "));
        }
        body += &format!("    action: {}\n", rule.action);
        if let Some(message) = &rule.message {
            body += &format!("    message: {}\n", yaml::scalar(message));
        }
    }
    body += &comments(done, lines.len(), "  ");

    let mut settings = format!("version: 2\ndefault_action: {}\n", policy.default_action);
    if widened > 0
        || policy.rules.iter().any(|rule| {
            rule.action == Action::Allow && rule.condition(CommandField::RunAs).is_some()
        })
    {
        settings += "# As in version 1, sudo needs a rule of its own. Without this line, `run_as` permits it.\nsudo_by_run_as: false\n";
    }
    if widened > 0 {
        changes.push(format!("{widened} rules have `run_as: \"*\"`, since in version 1 they held as any user; take it out of those that are not meant for root"));
    }
    if policy.default_action == Action::Deny {
        if reaches_others {
            changes.push("as another user, the allowlist no longer counts for what a permitted program starts; give such a rule `starts`".into());
        }
        changes.push("a program is permitted by the name as called, so not under a forged argv[0] or a link of the user's with another name".into());
        changes.push("a permitted script that begins with #!/usr/bin/env no longer needs a rule for its interpreter".into());
    }
    if changes.is_empty() {
        changes.push("nothing".into());
    }
    let notes: String =
        changes.iter().map(|change| format!("# Changed from version 1: {change}.\n")).collect();
    let migrated = format!(
        "{head}{notes}{settings}rules:{}\n{body}",
        if nodes.is_empty() { " []" } else { "" }
    );
    request::parse(&migrated)
        .map_err(|error| error!("its version 2 form would not load: {}", error.message))?;
    Ok((migrated, changes))
}

fn as_flow(texts: Vec<String>) -> String {
    let values: Vec<String> = texts.iter().map(|text| yaml::scalar(text)).collect();
    if values.len() == 1 { values.concat() } else { format!("[{}]", values.join(", ")) }
}

/// The node's values, with a leading `$` escaped, since version 2 reads `$NAME` as a list.
fn texts(node: &Node) -> Result<Vec<String>> {
    let text = |item: &Node| {
        item.text()
            .map(|text| if text.starts_with('$') { format!("\\{text}") } else { text.into() })
    };
    node.one_or_many().iter().map(text).collect()
}

fn without_lists(node: &Node) -> Result<String> {
    if node.entries().is_ok() { Ok(node.to_flow()) } else { texts(node).map(as_flow) }
}

/// Adds a program's other names. Version 1 permits all of them, and version 2 only those listed.
fn with_every_name(node: &Node, rule: &CommandRule) -> Result<String> {
    let mut names = texts(node)?;
    let programs = rule.literals(CommandField::Command).filter(|_| rule.action == Action::Allow);
    let identity = |path: &std::path::Path| naming::identity_at(path, &PathWalk::new(path));
    let mut identities: Vec<Vec<u8>> = names
        .iter()
        .filter(|name| name.starts_with('/'))
        .map(|name| identity(name.as_ref()))
        .collect();
    for program in programs.filter(|program| program.starts_with(b"/")) {
        let path = paths::from_bytes(&program);
        let Ok(file) = FileId::at(path) else { continue };
        for other in [path.to_owned()].into_iter().chain(naming::other_names(path, file)) {
            if naming::command_at(&other, &PathWalk::new(&other)) == program
                && !identities.contains(&identity(&other))
            {
                identities.push(identity(&other));
                names.push(super::generalize::literal(paths::to_bytes(&other)));
            }
        }
    }
    Ok(as_flow(names))
}
