//! `sessionctl log`. Whatever came from a user goes through `shown` on its way to the terminal.

use super::{
    ancestry::Ancestry,
    files::Files,
    history::{Filter, History},
};
use crate::{
    base::{
        error::Result,
        text::{shown, shown_words},
    },
    record::Record,
};
use std::collections::{HashMap, VecDeque};

#[derive(clap::Args)]
pub struct View {
    #[command(flatten)]
    filter: Filter,
    /// Only the last N
    #[arg(short = 'n', long, value_name = "N")]
    lines: Option<usize>,
    /// Go on printing records as they come
    #[arg(short, long)]
    follow: bool,
    /// Show one login's commands under those that started them
    #[arg(long, requires = "session", conflicts_with_all = ["follow", "lines", "json"])]
    tree: bool,
}

pub fn run(view: &View, files: &Files, json: bool) -> Result<()> {
    let mut history = History::open(&files.audit_log()?)?;
    let admitted = |(record, _): &(Record, Vec<u8>)| view.filter.admits(record);
    if view.tree {
        print_tree(history.filter(admitted).map(|(record, _)| record).collect());
        return Ok(());
    }
    let print = |(record, line): (Record, Vec<u8>)| match serde_json::from_slice::<serde_json::Value>(
        &line,
    ) {
        // With the fields that a later release may have added.
        Ok(stored) if json => super::print_json(&stored),
        _ => say!(
            "{} {} {} {}",
            to_the_second(text(&record.time)),
            shown(text(&record.session)),
            shown(text(&record.user)),
            describe(&record)
        ),
    };
    if let Some(count) = view.lines {
        let mut last = VecDeque::new();
        for entry in history.by_ref().filter(admitted) {
            last.push_back(entry);
            if last.len() > count {
                last.pop_front();
            }
        }
        last.into_iter().for_each(print);
    }
    loop {
        history.by_ref().filter(admitted).for_each(print);
        if !view.follow {
            return Ok(());
        }
        history.await_more();
    }
}

fn text(field: &Option<String>) -> &str {
    field.as_deref().unwrap_or_default()
}

pub fn to_the_second(time: &str) -> String {
    shown(format!("{}Z", time.split(['.', 'Z']).next().unwrap_or_default()))
}

fn describe(record: &Record) -> String {
    let labelled = |label: &str, field: &Option<String>| match text(field) {
        "" => String::new(),
        value => format!(" {label} {value}"),
    };
    let what = match text(&record.event) {
        "exec" => {
            let other = record.run_as.clone().filter(|_| record.run_as != record.user);
            let variables =
                record.env.iter().flatten().map(|(name, value)| format!("{name}={value}"));
            let command = record.command.iter().chain(record.args.iter().flatten()).cloned();
            shown_words(variables.chain(command))
                + &labelled(
                    "| called",
                    &record.called.clone().filter(|_| record.identity.is_some()),
                )
                + &labelled("| as", &other)
                + &labelled("| group", &record.run_as_group)
        }
        "session_start" => format!(
            "login{}{}",
            labelled("from", &record.remote_address),
            labelled("on", &record.port)
        ),
        "session_end" => format!(
            "logout with status {} after {} s",
            record.exit_status.unwrap_or(0),
            record.elapsed_seconds.unwrap_or(0)
        ),
        "agent" => {
            let program = record
                .caller
                .as_ref()
                .and_then(|caller| caller.process.as_ref()?.executable.clone());
            let details = [
                labelled("for", &record.kind),
                labelled("at", &record.destination),
                labelled("by", &program),
                labelled("with", &record.key),
            ];
            format!("agent {}{}", text(&record.operation), details.concat())
        }
        "lost" => format!("{} records lost ({})", record.count.unwrap_or(0), text(&record.source)),
        other => other.into(),
    };
    let grounds = record
        .outcome
        .as_ref()
        .map(|_| format!(" [{}]", record.rule.as_deref().unwrap_or(text(&record.source))));
    shown(format!("{:10} {what}{}", text(&record.outcome), grounds.unwrap_or_default()))
}

fn print_tree(mut records: Vec<Record>) {
    records.sort_by_key(|record| record.seq);
    let mut ancestry = Ancestry::default();
    let mut children: HashMap<Option<usize>, Vec<usize>> = HashMap::new();
    for (index, record) in records.iter().enumerate() {
        let parent = match text(&record.event) {
            "exec" => ancestry.add(index, record),
            "agent" => record
                .caller
                .as_ref()
                .and_then(|caller| ancestry.of_process(caller.process.as_ref()?.pid)),
            _ => None,
        };
        children.entry(parent).or_default().push(index);
    }
    let below = |parent, depth| {
        children.get(&parent).into_iter().flatten().rev().map(move |index| (*index, depth))
    };
    let mut ahead: Vec<(usize, usize)> = below(None, 0).collect();
    while let Some((index, depth)) = ahead.pop() {
        let line = describe(&records[index]);
        let (outcome, what) = line.split_at_checked(11).unwrap_or(("", &line));
        say!("{outcome}{}{what}", "  ".repeat(depth.min(40)));
        ahead.extend(below(Some(index), depth + 1));
    }
}
