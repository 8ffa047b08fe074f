//! Turns the manual's Markdown into the body of a man page.

use base::{error, error::Result};
use pulldown_cmark::{Event, HeadingLevel, Options, Parser, Tag};
use roff::{Inline, Roff, bold, italic, roman};
use std::mem::take;

/// Markdown that the manual does not use is an error, so that a page never silently lacks a part.
pub fn to_roff(markdown: &str) -> Result<Roff> {
    let mut page = Page { markdown, ..Page::default() };
    for (event, range) in Parser::new_ext(markdown, Options::ENABLE_TABLES).into_offset_iter() {
        if !page.add(event) {
            return Err(error!("a man page cannot show this: {}", &markdown[range]));
        }
    }
    Ok(page.roff)
}

#[derive(Default)]
struct Page<'a> {
    markdown: &'a str,
    roff: Roff,
    /// The text since the last request.
    line: Vec<Inline>,
    /// The elements that are open, the innermost last.
    open: Vec<Tag<'a>>,
    head: Vec<Vec<Inline>>,
    row: Vec<Vec<Inline>>,
}

impl<'a> Page<'a> {
    /// Returns whether the event is a known one.
    fn add(&mut self, event: Event<'a>) -> bool {
        match event {
            Event::Start(tag) => return self.start(tag),
            Event::End(_) => self.end(),
            Event::Text(text) => self.text(&text),
            Event::Code(code) => self.line.push(bold(&*code)),
            Event::SoftBreak => self.line.push(roman(" ")),
            _ => return false,
        }
        true
    }

    fn start(&mut self, tag: Tag<'a>) -> bool {
        let is_outermost = self.open.is_empty();
        match tag {
            Tag::Paragraph | Tag::Table(_) if is_outermost => _ = self.roff.control("PP", []),
            Tag::CodeBlock(_) if is_outermost => {
                self.roff.control("PP", []).control("RS", ["2"]).control("nf", []);
            }
            Tag::Heading { .. } | Tag::List(None) if is_outermost => {}
            Tag::Item => _ = self.roff.control("IP", [r"\(bu", "2"]),
            Tag::TableHead | Tag::TableRow | Tag::TableCell => {}
            Tag::Emphasis | Tag::Strong | Tag::Link { .. } => {}
            _ => return false,
        }
        self.open.push(tag);
        true
    }

    fn text(&mut self, text: &str) {
        match self.open.last() {
            Some(Tag::CodeBlock(_)) => self.roff.extend(text.lines()),
            Some(Tag::Heading { level: HeadingLevel::H2, .. }) => {
                self.line.push(roman(text.to_uppercase()));
            }
            _ if self.open.contains(&Tag::Strong) => self.line.push(bold(text)),
            _ if self.open.contains(&Tag::Emphasis) => self.line.push(italic(text)),
            _ => self.line.push(roman(text)),
        }
    }

    fn end(&mut self) {
        match self.open.pop() {
            // The page's name takes the place of the title.
            Some(Tag::Heading { level: HeadingLevel::H1, .. }) => {
                self.line.clear();
                self.roff.control("SH", ["DESCRIPTION"]);
            }
            // The heading goes on the next line, because the arguments of a request are not escaped.
            Some(Tag::Heading { level, .. }) => {
                self.roff.control(if level == HeadingLevel::H2 { "SH" } else { "SS" }, []);
                self.roff.text(take(&mut self.line));
            }
            Some(Tag::Paragraph | Tag::Item) => _ = self.roff.text(take(&mut self.line)),
            Some(Tag::CodeBlock(_)) => _ = self.roff.control("fi", []).control("RE", []),
            Some(Tag::Link { dest_url, .. }) => {
                self.line.push(roman(format!(" (see {})", self.reference(&dest_url))));
            }
            Some(Tag::TableCell) => self.row.push(take(&mut self.line)),
            // The first column's head says what the entries are, as in "`[audit]` key".
            Some(Tag::TableHead) => {
                self.head = take(&mut self.row);
                self.roff.text([&self.head[0][..], &[roman(":")]].concat());
            }
            Some(Tag::TableRow) => self.entry(),
            _ => {}
        }
    }

    /// Writes a row as an entry: its first cell, and below that each other one after its column's head.
    fn entry(&mut self) {
        let row = take(&mut self.row);
        self.roff.control("TP", ["4"]).text(&row[0][..]);
        for (head, cell) in self.head.iter().zip(row).skip(1).filter(|(_, cell)| !cell.is_empty()) {
            let label = [&head[..], &[roman(": ")]].concat();
            let line = if *head == [roman("Meaning")] { cell } else { [label, cell].concat() };
            self.roff.control("br", []).text(line);
        }
    }

    /// Names what a link leads to: a heading of this page, or else a file.
    fn reference(&self, url: &str) -> String {
        let letters = |text: &str| text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
        match url.split_once('#') {
            Some(("", anchor)) => (self.markdown.lines())
                .filter_map(|line| line.strip_prefix("##"))
                .find(|heading| letters(heading) == letters(anchor))
                .map_or(url.into(), |heading| {
                    format!("\"{}\"", heading.trim_start_matches(['#', ' ']).replace('`', ""))
                }),
            Some((file, _)) => file.into(),
            None => url.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    #[track_caller]
    fn check(markdown: &str, lines: &[&str]) {
        assert_eq!(Vec::from_iter(super::to_roff(markdown).unwrap().to_roff().lines()), lines);
    }

    #[test]
    fn a_row_becomes_an_entry() {
        check(
            "| `[a]` key | Default | Meaning |\n|-|-|-|\n| `b` | 1 | `x\\|y` |\n| c | | *Two.* |",
            &[
                ".PP",
                r"\fB[a]\fR key:",
                ".TP 4",
                r"\fBb\fR",
                ".br",
                "Default: 1",
                ".br",
                r"\fBx|y\fR",
                ".TP 4",
                "c",
                ".br",
                r"\fITwo.\fR",
            ],
        );
    }

    #[test]
    fn code_keeps_its_lines_and_spaces() {
        check(
            "```yaml\na:\n\n  - '\\d'  # *b*\n```",
            &[".PP", ".RS 2", ".nf", "a:", "", r"  \- '\\d'  # *b*", ".fi", ".RE"],
        );
    }

    #[test]
    fn a_link_names_its_heading_or_its_file() {
        check(
            "# Title\n\n[a](#sudos-line), [b](gate.md#c)\n\n## sudo's `line`",
            &[
                ".SH DESCRIPTION",
                ".PP",
                "a (see \"sudo's line\"), b (see gate.md)",
                ".SH",
                r"SUDO'S \fBline\fR",
            ],
        );
    }

    #[test]
    fn no_text_becomes_a_request() {
        let markdown = "### .x\n\n.x\n.x\n\n'x\n\n[.x](a)\n\n- .x\n\n```\n.x\n'x\n```\n\n| .x | Meaning |\n|-|-|\n| .x | 'x |";
        let page = super::to_roff(markdown).unwrap().to_roff();
        let starts = page.lines().filter(|line| line.contains('x')).map(|line| &line[..2]);
        assert_eq!(Vec::from_iter(starts), [r"\&"; 10], "{page}");
    }

    #[test]
    fn unknown_markdown_is_refused() {
        for (markdown, part) in [("a ![b](c.png)", "![b](c.png)"), ("- a\n  - b", "- b")] {
            let error = super::to_roff(markdown).unwrap_err().to_string();
            assert!(error.ends_with(part), "{error}");
        }
    }
}
