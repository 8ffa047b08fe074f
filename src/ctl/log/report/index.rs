//! The index of a report: lists of logins by host, by user, with denials, and with use of root.

use super::html::{document, visible};
use crate::{
    log::show::text,
    output::{duration, to_the_second},
};
use base::{error::Result, text::truncated};
use daemon_config::archive::is_plain_name;
use host::registry::digest;
use maud::{Markup, html};
use record::Record;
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

fn number_cell(count: usize, is_bad: bool) -> Markup {
    html! { td.number.faint[count == 0].bad[is_bad && count > 0] { (count) } }
}

fn group_link(kind: &str, name: &str) -> Markup {
    html! { a href=(file_name(kind, name)) { (visible(name)) } }
}

fn login_table(logins: &[&LoginSummary]) -> Markup {
    html! { table.list {
        tr {
            @for name in ["Began (UTC)", "Host", "User", "From", "Length", "Recorded"] {
                th { (name) }
            }
            @for name in ["Commands", "Denied", "As root"] { th.number { (name) } }
        }
        @for login in logins { "\n" tr {
            @let began = to_the_second(&login.began).replace('T', " ").replace('Z', "");
            td { a href=(login.page_name()) { (began) } }
            td { (group_link("host", &login.host)) }
            td { (group_link("user", &login.user)) }
            td { (visible(&login.from)) }
            td { @match login.seconds {
                None => "no end",
                Some(0) => "under 1 s",
                Some(seconds) => (duration(seconds.unsigned_abs().saturating_mul(1000))),
            } }
            td { @if login.is_recorded { "yes" } @else { "no" } }
            (number_cell(login.commands, false))
            (number_cell(login.denied, true))
            (number_cell(login.as_root, false))
        } }
    } }
}

type WritePage<'a> = &'a dyn Fn(&str, &str) -> Result<()>;

fn write_list(name: &str, title: &str, logins: &[&LoginSummary], write: WritePage) -> Result<()> {
    write(name, &document(title, Some(NAME), login_table(logins)))
}

/// Writes a list for each host, or each user, and returns the table that links to them.
fn write_groups(
    kind: &str,
    logins: &[&LoginSummary],
    key: fn(&LoginSummary) -> &str,
    write: WritePage,
) -> Result<Markup> {
    let mut groups: BTreeMap<&str, Vec<&LoginSummary>> = BTreeMap::new();
    logins.iter().for_each(|login| groups.entry(key(login)).or_default().push(login));
    for (name, members) in &groups {
        write_list(&file_name(kind, name), &format!("Logins of {kind} {name}"), members, write)?;
    }
    Ok(html! { section {
        h2 { "By " (kind) }
        table.list {
            tr {
                th { "Name" }
                @for name in ["Logins", "With denials", "With use of root"] { th.number { (name) } }
            }
            @for (name, members) in groups { "\n" tr {
                td { (group_link(kind, name)) }
                (number_cell(members.len(), false))
                (number_cell(members.iter().filter(|one| one.denied > 0).count(), true))
                (number_cell(members.iter().filter(|one| one.as_root > 0).count(), false))
            } }
        }
    } })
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
    let title = format!("Logins{}{}", limit("since", times.start), limit("until", times.end));
    let with = |count: fn(&LoginSummary) -> usize| {
        Vec::from_iter(all.iter().copied().filter(|login| count(login) > 0))
    };
    let lists = [
        ("denials.html", "with denials", with(|one| one.denied)),
        ("root.html", "with use of root", with(|one| one.as_root)),
    ];
    for (name, what, members) in &lists {
        write_list(name, &format!("Logins {what}"), members, write)?;
    }
    let newest = &all[..all.len().min(MAX_ON_FIRST_PAGE)];
    let body = html! {
        p {
            (all.len()) " logins"
            @for (name, what, members) in lists {
                " · " a href=(name) { (members.len()) " " (what) }
            }
        }
        div.groups {
            (write_groups("host", &all, |one| &one.host, write)?)
            (write_groups("user", &all, |one| &one.user, write)?)
        }
        @let is_all = newest.len() == all.len();
        h2 { @if is_all { "All" } @else { "The newest " (newest.len()) } " logins" }
        (login_table(newest))
    };
    write(NAME, &document(&title, None, body))
}
