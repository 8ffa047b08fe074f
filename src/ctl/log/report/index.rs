//! The index of a report: lists of logins by host, by user, with denials, and with use of root.

use super::html::{escaped, head};
use crate::{
    base::{error::Result, text::truncated},
    config::archive::is_plain_name,
    ctl::{
        log::show::text,
        output::{duration, to_the_second},
    },
    host::registry::digest,
    record::Record,
};
use std::{collections::BTreeMap, ops::Range};

pub const NAME: &str = "index.html";
/// The first page lists only the newest logins. The other pages list all of theirs.
const MAX_ON_FIRST_PAGE: usize = 1000;
const MAX_TEXT_BYTES: usize = 255;

pub struct LoginSummary {
    pub host: String,
    pub id: String,
    user: String,
    from: String,
    began: String,
    seconds: Option<i64>,
    commands: usize,
    denied: usize,
    as_root: usize,
    is_recorded: bool,
}

/// A file name that has `name` in it if that is safe, and is different for each `name` either way.
fn file_name(kind: &str, name: &str) -> String {
    let part = if is_plain_name(name) && name.len() <= 150 {
        name.into()
    } else {
        format!("+{}", digest(name))
    };
    format!("{kind}-{part}.html")
}

impl LoginSummary {
    pub fn of(records: &[Record]) -> Self {
        let first = records.first().cloned().unwrap_or_default();
        let short = |field| truncated(text(field), MAX_TEXT_BYTES).to_owned();
        let execs = || records.iter().filter(|record| text(&record.event) == "exec");
        // sudo itself is started by the user, and only what it runs counts as root's.
        let ran_as_root = |exec: &&Record| {
            text(&exec.outcome) != "prevented"
                && [&exec.run_as, &exec.edits_as].map(text).contains(&"root")
        };
        Self {
            host: short(&first.host),
            id: short(&first.session),
            user: short(&first.user),
            from: short(&first.remote_address),
            began: short(&first.time),
            seconds: records.iter().find_map(|record| record.elapsed_seconds),
            commands: execs().count(),
            denied: records.iter().filter(|record| text(&record.decision) == "deny").count(),
            as_root: execs().filter(ran_as_root).count(),
            is_recorded: first.recording.is_some(),
        }
    }

    pub fn page_name(&self) -> String {
        file_name("login", &format!("{}={}", self.host, self.id))
    }
}

fn number_cell(count: usize, is_bad: bool) -> String {
    let class = match count {
        0 => " faint",
        _ if is_bad => " bad",
        _ => "",
    };
    format!("<td class=\"number{class}\">{count}</td>")
}

fn link(page: &str, text: &str) -> String {
    format!("<a href=\"{page}\">{}</a>", escaped(text))
}

fn heading_row(text_columns: &[&str], number_columns: &[&str]) -> String {
    let texts = text_columns.iter().map(|name| format!("<th>{name}</th>"));
    let numbers = number_columns.iter().map(|name| format!("<th class=\"number\">{name}</th>"));
    format!("<table class=\"list\">\n<tr>{}</tr>\n", String::from_iter(texts.chain(numbers)))
}

fn login_table(logins: &[&LoginSummary]) -> String {
    let row = |login: &&LoginSummary| {
        let length = login.seconds.map_or("no end".into(), |seconds| {
            duration(seconds.unsigned_abs().saturating_mul(1000))
        });
        let cells = [
            link(
                &login.page_name(),
                &to_the_second(&login.began).replace('T', " ").replace('Z', ""),
            ),
            link(&file_name("host", &login.host), &login.host),
            link(&file_name("user", &login.user), &login.user),
            escaped(&login.from),
            if login.seconds == Some(0) { "under 1 s".into() } else { length },
            if login.is_recorded { "yes" } else { "no" }.into(),
        ];
        let numbers = [
            number_cell(login.commands, false),
            number_cell(login.denied, true),
            number_cell(login.as_root, false),
        ];
        format!("<tr><td>{}</td>{}</tr>\n", cells.join("</td><td>"), numbers.concat())
    };
    let heading = heading_row(
        &["Began (UTC)", "Host", "User", "From", "Length", "Recorded"],
        &["Commands", "Denied", "As root"],
    );
    heading + &String::from_iter(logins.iter().map(row)) + "</table>\n"
}

type WritePage<'a> = &'a dyn Fn(&str, &str) -> Result<()>;

fn write_list(name: &str, title: &str, logins: &[&LoginSummary], write: WritePage) -> Result<()> {
    write(name, &(head(title, Some(NAME)) + &login_table(logins) + "</html>\n"))
}

/// Writes a list for each host, or each user, and returns the table that links to them.
fn write_groups(
    kind: &str,
    logins: &[&LoginSummary],
    key: fn(&LoginSummary) -> &str,
    write: WritePage,
) -> Result<String> {
    let mut groups: BTreeMap<&str, Vec<&LoginSummary>> = BTreeMap::new();
    logins.iter().for_each(|login| groups.entry(key(login)).or_default().push(login));
    let mut table = format!("<section><h2>By {kind}</h2>\n")
        + &heading_row(&["Name"], &["Logins", "With denials", "With use of root"]);
    for (name, members) in groups {
        write_list(&file_name(kind, name), &format!("Logins of {kind} {name}"), &members, write)?;
        let with = |count: fn(&LoginSummary) -> usize| {
            members.iter().filter(|login| count(login) > 0).count()
        };
        let numbers = [
            number_cell(members.len(), false),
            number_cell(with(|one| one.denied), true),
            number_cell(with(|one| one.as_root), false),
        ];
        table += &format!(
            "<tr><td>{}</td>{}</tr>\n",
            link(&file_name(kind, name), name),
            numbers.concat()
        );
    }
    Ok(table + "</table></section>\n")
}

pub fn write_pages(
    summaries: &mut [LoginSummary],
    times: &Range<i64>,
    write: WritePage,
) -> Result<()> {
    summaries.sort_by(|a, b| (&b.began, &a.host).cmp(&(&a.began, &b.host)));
    let all = Vec::from_iter(summaries.iter());
    let limit = |word, time| match time {
        i64::MIN | i64::MAX => String::new(),
        _ => format!(" {word} {}", to_the_second(&Record::timestamp(time))),
    };
    let mut page =
        head(&format!("Logins{}{}", limit("since", times.start), limit("until", times.end)), None);
    let mut links = vec![format!("{} logins", all.len())];
    let with = |count: fn(&LoginSummary) -> usize| {
        Vec::from_iter(all.iter().copied().filter(|login| count(login) > 0))
    };
    for (name, what, members) in [
        ("denials.html", "with denials", with(|one| one.denied)),
        ("root.html", "with use of root", with(|one| one.as_root)),
    ] {
        write_list(name, &format!("Logins {what}"), &members, write)?;
        links.push(link(name, &format!("{} {what}", members.len())));
    }
    let (hosts, users) = (
        write_groups("host", &all, |one| &one.host, write)?,
        write_groups("user", &all, |one| &one.user, write)?,
    );
    let newest = &all[..all.len().min(MAX_ON_FIRST_PAGE)];
    let heading = if newest.len() < all.len() {
        format!("The newest {} logins", newest.len())
    } else {
        "All logins".into()
    };
    page += &format!(
        "<p>{}</p>\n<div class=\"groups\">\n{hosts}{users}</div>\n<h2>{heading}</h2>\n",
        links.join(" · ")
    );
    write(NAME, &(page + &login_table(newest) + "</html>\n"))
}
