//! Reads the words of a sudoers file. What ends a word depends on where it stands, so the parser
//! asks for the kind of word that it expects.

use super::sudoers::Command;
use base::error::{Error, Result};

#[derive(Clone)]
pub struct Scanner<'a> {
    pub rest: &'a str,
    pub line: usize,
}

impl<'a> Scanner<'a> {
    fn advance(&mut self, bytes: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(bytes);
        self.line += taken.matches('\n').count();
        taken
    }

    fn next_char(&mut self) -> Option<char> {
        let c = self.rest.chars().next().filter(|c| *c != '\n')?;
        self.advance(c.len_utf8());
        Some(c)
    }

    pub fn take_while(&mut self, accepts: impl Fn(char) -> bool) -> &'a str {
        self.advance(self.rest.find(|c| !accepts(c)).unwrap_or(self.rest.len()))
    }

    /// Takes `text` if it comes next, without any blank before it.
    pub fn take_adjacent(&mut self, text: &str) -> bool {
        self.rest.starts_with(text) && !self.advance(text.len()).is_empty()
    }

    /// Skips blanks, and the line breaks that a backslash escapes.
    pub fn skip_blanks(&mut self) {
        while [" ", "\t", "\\\n"].iter().any(|blank| self.take_adjacent(blank)) {}
    }

    pub fn take(&mut self, text: &str) -> bool {
        self.skip_blanks();
        self.take_adjacent(text)
    }

    pub fn expect(&mut self, text: &str) -> Result<()> {
        if self.take(text) { Ok(()) } else { Err(self.unexpected(&format!("`{text}`"))) }
    }

    pub fn unexpected(&self, expected: &str) -> Error {
        let found = match self.rest.split(['\n', ' ', '\t']).next().unwrap_or_default() {
            "" => "the end of the line".into(),
            word => format!("`{}`", base::text::truncated(word, 60)),
        };
        error!("expected {expected}, but found {found}").at_line(self.line)
    }

    /// Whether a `#` comes next that begins a uid, and not a comment.
    fn is_at_an_id(&self) -> bool {
        let digits = self.rest.strip_prefix('#').map(|rest| rest.strip_prefix('-').unwrap_or(rest));
        digits.is_some_and(|digits| digits.starts_with(|c: char| c.is_ascii_digit()))
    }

    /// Takes the end of the line and any comment before it, if they come next.
    pub fn take_end(&mut self) -> bool {
        self.skip_blanks();
        if self.rest.starts_with('#') && !self.is_at_an_id() {
            self.take_while(|c| c != '\n');
        }
        self.rest.is_empty() || self.take_adjacent("\n")
    }

    /// Takes any number of `!`, and returns whether that number is odd.
    pub fn negation(&mut self) -> bool {
        std::iter::from_fn(|| self.take("!").then_some(())).count() % 2 == 1
    }

    pub fn identifier(&mut self) -> &'a str {
        self.skip_blanks();
        self.take_while(|c| c.is_ascii_alphanumeric() || c == '_')
    }

    /// Reads a text in quotes, or a word up to one of `ends`. Escapes are removed.
    pub fn word(&mut self, ends: &str, expected: &str) -> Result<String> {
        self.skip_blanks();
        if self.take_adjacent("\"") {
            return self.quoted();
        }
        let start = self.clone();
        let mut word = Vec::new();
        for prefix in ["%:#", "%:", "%#"] {
            if word.is_empty() && self.take_adjacent(prefix) {
                word.extend(prefix.bytes());
            }
        }
        if self.is_at_an_id() {
            word.extend(self.advance(1).bytes());
        }
        while !self.rest.starts_with(|c| " \t\"#".contains(c) || ends.contains(c))
            && !self.rest.starts_with("\\\n")
            && let Some(c) = self.next_char()
        {
            let hex = self.rest.strip_prefix('x').and_then(|rest| rest.get(..2));
            match hex.and_then(|hex| u8::from_str_radix(hex, 16).ok()).filter(|_| c == '\\') {
                Some(byte) => {
                    self.advance(3);
                    word.push(byte);
                }
                None if c == '\\' => word.extend(self.next_char().unwrap_or(c).to_string().bytes()),
                None => word.extend(c.to_string().bytes()),
            }
        }
        String::from_utf8(word)
            .ok()
            .filter(|word| !word.is_empty())
            .ok_or_else(|| start.unexpected(expected))
    }

    fn quoted(&mut self) -> Result<String> {
        let mut text = String::new();
        loop {
            if self.take_adjacent("\\\n") {
                self.skip_blanks();
            } else if self.take_adjacent("\\\"") {
                text.push('"');
            } else if self.take_adjacent("\"") {
                return Ok(text);
            } else {
                text.push(self.next_char().ok_or_else(|| self.unexpected("a closing quote"))?);
            }
        }
    }

    /// Reads from a `^` up to the first `$` that is not escaped.
    fn regex(&mut self) -> Result<String> {
        let mut text = String::new();
        loop {
            if self.take_adjacent("\\\n") {
                self.skip_blanks();
                continue;
            }
            let c = self.next_char().filter(|c| *c != '#');
            text.push(c.ok_or_else(|| self.unexpected("the `$` that ends a regular expression"))?);
            match c {
                Some('$') => return Ok(text),
                Some('\\') => text.extend(self.next_char()),
                _ => {}
            }
        }
    }

    /// Reads a path or an argument. The escapes of wildcards stay, and those of sudoers' own
    /// characters are removed.
    fn pattern(&mut self, ends: &str) -> Result<String> {
        let mut text = String::new();
        while !self.rest.starts_with(|c| ends.contains(c))
            && !self.rest.starts_with("\\\n")
            && let Some(c) = self.next_char()
        {
            match self.rest.chars().next().filter(|_| c == '\\') {
                None => text.push(c),
                Some(':' | '\\' | ',' | '=' | ' ' | '\t' | '#') => text.extend(self.next_char()),
                Some('*' | '?' | '[' | ']' | '!' | '^') => {
                    text.extend([c].into_iter().chain(self.next_char()))
                }
                Some(other) => {
                    let error =
                        error!("sudoers has no escape `\\{other}`; write `\\\\` for a backslash");
                    return Err(error.at_line(self.line));
                }
            }
        }
        Ok(text)
    }

    /// Reads a path or a regular expression, if one comes next.
    pub fn program(&mut self) -> Result<Option<String>> {
        self.skip_blanks();
        match self.rest.chars().next() {
            Some('/') => self.pattern(",:= \t#").map(Some),
            Some('^') => self.regex().map(Some),
            _ => Ok(None),
        }
    }

    /// Reads the arguments that follow a command's program.
    pub fn arguments(&mut self, command: &mut Command) -> Result<()> {
        self.skip_blanks();
        if self.rest.starts_with('^') {
            command.args = Some(self.regex()?);
            return Ok(());
        }
        let mut words = Vec::new();
        while let before = self.rest
            && let word = self.pattern(",: \t#")?
            && !word.is_empty()
        {
            if word == "=" && before.starts_with('=') {
                return Err(error!("sudo does not accept `=` as an argument; write `\\=`")
                    .at_line(self.line));
            }
            command.has_escaped_space |= word.contains([' ', '\t']);
            words.push(word);
            self.skip_blanks();
        }
        command.args = (!words.is_empty()).then(|| words.join(" "));
        Ok(())
    }
}
