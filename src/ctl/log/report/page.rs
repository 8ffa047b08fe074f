//! Renders one login as a page of HTML.

use super::html::{document, visible};
use crate::{
    log::{
        ancestry,
        replay::{
            masked,
            source::RecordingSource,
            transcript::{LineKind, Transcript, TranscriptLine},
            why_missing,
        },
        show::{self, text},
    },
    output::{duration, to_the_second},
};
use base::{error::Result, text::truncated};
use host::programs;
use maud::{Markup, html};
use record::{Record, mask::Masker};
use std::collections::{BTreeSet, HashMap, VecDeque};

/// How many lines are shown from the start, and from the end, of one command's output.
const EDGE_LINES: usize = 500;
/// On a busy host, output can be read this long after it was written.
const LAG_MICROS: i64 = 50_000;
const MAX_LINE_BYTES: usize = 4096;
const MAX_TEXT_BYTES: usize = 32 << 20;
/// How many denials are listed at the top. The table has all of them.
const MAX_DENIALS: usize = 100;

/// A command, a use of a key, or any other audit record of the login.
struct TimelineEvent<'a> {
    record: &'a Record,
    depth: usize,
    exit: Option<&'a Record>,
}

/// A table row: consecutive events with no output between them, and the text that followed.
#[derive(Default)]
struct Row<'a> {
    time: i64,
    events: Vec<TimelineEvent<'a>>,
    first: Vec<Markup>,
    last: VecDeque<Markup>,
    omitted_lines: u64,
    has_output: bool,
}

struct Page<'a> {
    pending_events: VecDeque<TimelineEvent<'a>>,
    rows: Vec<Row<'a>>,
    masker: &'a Masker,
    text_bytes: usize,
}

impl<'a> Page<'a> {
    fn row(&mut self, time: i64, is_new: bool) -> &mut Row<'a> {
        if is_new || self.rows.is_empty() {
            self.rows.push(Row { time, ..Row::default() });
        }
        let last = self.rows.len() - 1;
        &mut self.rows[last]
    }

    fn add_events_until(&mut self, now: i64) {
        while let Some(time) =
            self.pending_events.front().map(|event| event.record.micros().unwrap_or(0))
            && time <= now
            && let Some(event) = self.pending_events.pop_front()
        {
            let is_new = self.rows.last().is_some_and(|row| row.has_output);
            self.row(time, is_new).events.push(event);
        }
    }

    fn add(&mut self, line: &TranscriptLine) {
        if line.kind == LineKind::Keys {
            return;
        }
        let is_typed = matches!(line.kind, LineKind::Typed { .. } | LineKind::Input);
        let began = if let LineKind::Typed { since } = line.kind { since } else { line.time };
        // The echo of a typed line can be recorded just after the exec that the line caused.
        self.add_events_until(began.max(line.time.saturating_sub(LAG_MICROS)));
        // A program's output can also grow gradually, so a line is a prompt only after its exit.
        let is_program_output = |event: &TimelineEvent| {
            let Some(ended) = event.exit.and_then(Record::micros) else { return false };
            !programs::is_shell(text(&event.record.command).as_bytes())
                && began < ended
                && line.time.saturating_sub(LAG_MICROS) < ended
        };
        let starts_row = is_typed
            && self.rows.last().is_none_or(|row| {
                let is_in_use =
                    row.has_output || !row.events.is_empty() || line.kind != LineKind::Input;
                is_in_use && !row.events.last().is_some_and(is_program_output)
            });
        let has_room = self.text_bytes < MAX_TEXT_BYTES;
        let mut html = Markup::default();
        if has_room {
            let text = masked(line, self.masker);
            let more = if text.len() > MAX_LINE_BYTES { "…" } else { "" };
            let text = visible(truncated(&text, MAX_LINE_BYTES)) + more;
            html =
                html! { @if line.kind == LineKind::Annotation { i { (text) } } @else { (text) } };
        }
        self.text_bytes += html.0.len();
        let row = self.row(line.time, starts_row);
        row.has_output |= !starts_row && line.kind != LineKind::Input;
        let mut freed = 0;
        if !has_room {
            row.omitted_lines += 1;
        } else if row.first.len() < EDGE_LINES {
            row.first.push(html);
        } else {
            row.last.push_back(html);
            if row.last.len() > EDGE_LINES {
                freed = row.last.pop_front().map_or(0, |line| line.0.len());
                row.omitted_lines += 1;
            }
        }
        self.text_bytes -= freed;
    }
}

/// `source` is the login's recording, or the reason why that cannot be opened.
pub fn render(
    id: &str,
    records: &[Record],
    source: Result<Option<RecordingSource>>,
    masker: &Masker,
    index: Option<&str>,
) -> String {
    let mut page =
        Page { pending_events: events(records), rows: Vec::new(), masker, text_bytes: 0 };
    let mut recording = why_missing(records).map_or("none".into(), |why| format!("missing: {why}"));
    let mut source = source
        .inspect_err(|error| recording = format!("unreadable: {}", error.message))
        .ok()
        .flatten();
    if let Some(source) = &mut source {
        let mut transcript = Transcript::new();
        let fault = loop {
            match source.next_frame() {
                Ok(Some((time, frame))) => {
                    transcript.feed(time, &frame).iter().for_each(|line| page.add(line))
                }
                Ok(None) if source.is_complete => break String::new(),
                Ok(None) if source.is_live() => break ", and still going on".into(),
                Ok(None) => break ", and it stops before the login's end".into(),
                Err(error) => break format!(", and {}", error.message),
            }
        };
        transcript.finish().iter().for_each(|line| page.add(line));
        recording = format!("{}{fault}", source.reader.header.mode);
    }
    page.add_events_until(i64::MAX);

    let user = records.first().and_then(|record| record.user.clone());
    let user = user.or(source.map(|source| source.reader.header.user)).unwrap_or_default();
    let body = html! {
        dl { @for (name, value) in facts(records, recording) {
            @if !value.is_empty() { dt { (name) } dd { (visible(&value)) } "\n" }
        } }
        (denials_html(records))
        (signatures_html(records))
        table.timeline {
            tr { th { "UTC" } th { "Commands" } th { "Screen" } }
            @for row in &page.rows { "\n" (row_html(row)) }
        }
    };
    document(&format!("{user}, session {id}"), index, body)
}

fn events(records: &[Record]) -> VecDeque<TimelineEvent<'_>> {
    let exits: HashMap<u64, &Record> =
        records.iter().filter_map(|exit| Some((exit.exec_seq?, exit))).collect();
    let mut depths: Vec<usize> = Vec::new();
    for parent in ancestry::parents(records) {
        depths.push(parent.map_or(0, |parent| depths[parent] + 1));
    }
    let mut events = Vec::new();
    for (record, depth) in records.iter().zip(depths) {
        if !["exit", "session_start", "session_end"].contains(&text(&record.event)) {
            events.push(TimelineEvent {
                record,
                depth,
                exit: record.seq.and_then(|seq| exits.get(&seq).copied()),
            });
        }
    }
    events.sort_by_key(|event| event.record.micros());
    events.into()
}

fn facts(records: &[Record], recording: String) -> [(&'static str, String); 12] {
    let of_kind = |kind| records.iter().filter(move |record| text(&record.event) == kind);
    let start = of_kind("session_start").next().cloned().unwrap_or_default();
    let end = of_kind("session_end").next();
    let place = [text(&start.remote_address), text(&start.port)]
        .into_iter()
        .filter(|part| !part.is_empty());
    let denied = of_kind("exec").filter(|exec| text(&exec.decision) == "deny").count();
    let failed = of_kind("exit").filter(|exit| exit.has_failed()).count();
    let (commands, key_uses) = (of_kind("exec").count(), of_kind("agent").count());
    let files = of_kind("file").filter(|file| file.path.is_some()).count();
    let links = BTreeSet::from_iter(of_kind("attach").map(show::subject));
    let verdict = format!("{}, in the {} profile", text(&start.outcome), text(&start.profile));
    [
        ("Host", records.first().map_or("", |first| text(&first.host)).into()),
        ("Account", text(&start.account).into()),
        ("From", place.collect::<Vec<_>>().join(" on ")),
        ("Proved by", show::auth_methods(&start)),
        ("Asked for", text(&start.original_command).into()),
        (
            "Began",
            start
                .time
                .as_deref()
                .map(|time| format!("{}, {verdict}", to_the_second(time)))
                .unwrap_or("before the records that were read".into()),
        ),
        (
            "Ended",
            end.map_or("no end is in the log".into(), |end| {
                format!("{}, {}", to_the_second(text(&end.time)), show::subject(end))
            }),
        ),
        ("Commands", format!("{commands}, of which {denied} denied and {failed} failed")),
        ("Key uses", key_uses.to_string()),
        ("Files", if files == 0 { String::new() } else { format!("{files} used by scp or sftp") }),
        ("tmux", Vec::from_iter(links).join("; ")),
        ("Recording", recording),
    ]
}

fn denials_html(records: &[Record]) -> Markup {
    let denials = Vec::from_iter(records.iter().filter(|record| text(&record.decision) == "deny"));
    html! { @if !denials.is_empty() {
        h2 { "Denied" }
        ul {
            @for record in denials.iter().take(MAX_DENIALS) { "\n" li {
                span.faint { (visible(text(&record.time).get(11..19).unwrap_or_default())) }
                (event_html(&TimelineEvent { record, depth: 0, exit: None }))
            } }
            @if denials.len() > MAX_DENIALS {
                li { span {} i { "The table below has " (denials.len() - MAX_DENIALS) " more." } }
            }
        }
    } }
}

/// Each approval's text and signature, from which `ssh-keygen` can tell who has signed.
fn signatures_html(records: &[Record]) -> Markup {
    let signed = Vec::from_iter(records.iter().filter(|record| record.signature.is_some()));
    let lines =
        |field| html! { pre { @for line in text(field).lines() { "\n" (visible(line)) } "\n" } };
    html! { @if !signed.is_empty() {
        h2 { "Signed approvals" }
        @for record in signed { details {
            summary { code { (visible(&show::subject(record))) } }
            (lines(&record.text))
            (lines(&record.signature))
        } }
    } }
}

fn row_html(row: &Row) -> Markup {
    let time = Record::timestamp(row.time);
    html! { tr {
        td title=(time) { (time.get(11..19).unwrap_or_default()) }
        td {
            @if row.events.is_empty() { span.faint { "no program started" } }
            @for event in &row.events { (event_html(event)) }
        }
        // A browser drops the newline that follows `<pre>`.
        td { pre {
            @for line in &row.first { "\n" (line) }
            @if row.omitted_lines > 0 {
                @let count = row.omitted_lines;
                "\n" i { "[" (count) " lines are left out; sessionctl replay --text has them]" }
            }
            @for line in &row.last { "\n" (line) }
        } }
    } }
}

fn event_html(TimelineEvent { record, depth, exit }: &TimelineEvent) -> Markup {
    let marked =
        |is_bad, words: &str| html! { span.bad[is_bad].good[!is_bad] { (visible(words)) } };
    let mut details = Vec::from_iter(record.seq.map(|seq| html! { "#" (seq) }));
    if let Some(outcome) = &record.outcome {
        let grounds = visible(record.rule.as_deref().unwrap_or(text(&record.source)));
        details.push(html! { (marked(outcome != "permitted", outcome)) " (" (grounds) ")" });
        details.extend(record.message.as_deref().map(|message| html! { (visible(message)) }));
    }
    if text(&record.event) == record::CONFINED_FAILURE {
        details.push(marked(true, "failed while confined"));
    }
    if let Some(exit) = exit {
        details
            .extend(exit.exit_status.map(|status| marked(status != 0, &format!("exit {status}"))));
        details.extend(exit.elapsed_ms.map(|elapsed| html! { (duration(elapsed)) }));
    }
    let indent = depth.saturating_sub(1).min(12);
    html! { div.event.nested[*depth > 0] style={ "margin-left:" (indent) "rem" } {
        code { (visible(&show::subject(record))) }
        small { @for (at, one) in details.iter().enumerate() { @if at > 0 { " · " } (one) } }
    } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stands_beside_its_command_also_when_it_is_read_late() {
        let at = |millis: i64| Some(Record::timestamp(millis * 1000));
        let exec = |seq, millis| Record {
            event: Some("exec".into()),
            seq: Some(seq),
            time: at(millis),
            ..Record::default()
        };
        let exit = |seq, millis| Record {
            event: Some("exit".into()),
            exec_seq: Some(seq),
            ..exec(seq + 1, millis)
        };
        let records = [exec(1, 1000), exit(1, 1010), exec(3, 3000), exit(3, 3500)];
        let mut page = Page {
            pending_events: events(&records),
            rows: Vec::new(),
            masker: &Masker::default(),
            text_bytes: 0,
        };
        for (since, millis, text) in [
            (0, 999, "$ one"),
            (1004, 1015, "in parts"),
            (1009, 2000, "$ builtin"),
            (2001, 3002, "$ two"),
            (3100, 3400, "slowly"),
        ] {
            page.add(&TranscriptLine {
                time: millis * 1000,
                text: text.into(),
                kind: LineKind::Typed { since: since * 1000 },
            });
        }
        let row = |row: &Row| {
            let lines = Vec::from_iter(row.first.iter().map(|line| &*line.0));
            (row.events.first().and_then(|event| event.record.seq), lines.join("|"))
        };
        assert_eq!(
            Vec::from_iter(page.rows.iter().map(row)),
            [
                (Some(1), "$ one|in parts".into()),
                (None, "$ builtin".into()),
                (Some(3), "$ two|slowly".into())
            ]
        );
    }
}
