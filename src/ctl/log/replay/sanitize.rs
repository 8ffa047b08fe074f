//! Makes a recording safe for the auditor's terminal. The bytes are parsed and only drawing
//! operations are written out again, so nothing unknown passes: no title change, no clipboard
//! access, no query that the terminal would answer, and no change to keyboard or mouse modes.

use avt::{
    Charset, Color, Parser,
    ansi::{AnsiMode, DecMode, EdScope, ElScope, Function, SgrOp},
};
use base::text::sanitized;
use std::fmt::Write;

/// Caps the REP sequence, eight bytes of which could draw 65,535 characters. No row is this wide.
const MAX_REPEATS: u16 = 1000;

/// A byte that is not UTF-8 is decoded as this private-use character plus its value. It then takes
/// one cell, as on a terminal for Latin-1, and stays distinct from other such bytes.
const FIRST_RAW_BYTE: u32 = 0x10_fe00;

fn raw_byte(c: char) -> Option<u8> {
    u8::try_from(u32::from(c).checked_sub(FIRST_RAW_BYTE)?).ok().filter(|byte| !byte.is_ascii())
}

/// Makes decoded text printable, and writes each byte that was not UTF-8 as `\xNN`.
pub fn with_escaped_bytes(text: &str) -> String {
    if text.is_ascii() {
        return sanitized(text);
    }
    let escape = |c: char| raw_byte(c).map_or(c.to_string(), |byte| format!("\\x{byte:02x}"));
    sanitized(String::from_iter(text.chars().map(escape)))
}

/// Shows a byte that was not UTF-8 as in Latin-1, for output in which it must keep its width.
pub fn as_latin_1(c: char) -> char {
    match raw_byte(c) {
        Some(byte @ 0xa0..) => byte.into(),
        Some(_) => char::REPLACEMENT_CHARACTER,
        None => c,
    }
}

/// Decodes UTF-8 incrementally, so that a character may be split between two chunks.
#[derive(Default)]
pub struct Utf8Decoder(Vec<u8>);

impl Utf8Decoder {
    pub fn decode(&mut self, bytes: &[u8]) -> String {
        self.0.extend(bytes);
        let last = self.0.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
        let is_unfinished = str::from_utf8(last).is_err_and(|error| error.error_len().is_none());
        let rest = self.0.split_off(self.0.len() - if is_unfinished { last.len() } else { 0 });
        let mut text = String::with_capacity(self.0.len());
        for chunk in std::mem::replace(&mut self.0, rest).utf8_chunks() {
            text.push_str(chunk.valid());
            let invalid = chunk.invalid().iter();
            text.extend(
                invalid.filter_map(|byte| char::from_u32(FIRST_RAW_BYTE + u32::from(*byte))),
            );
        }
        text
    }
}

#[derive(Default)]
pub struct Decoder {
    text: Utf8Decoder,
    parser: Parser,
}

impl Decoder {
    pub fn feed(&mut self, bytes: &[u8], mut take: impl FnMut(Function)) {
        for function in self.parser.feed(&self.text.decode(bytes)) {
            match function {
                Function::Rep(count) => take(Function::Rep(count.min(MAX_REPEATS))),
                Function::Osc(_) | Function::Xtwinops(_) => {}
                other => take(other),
            }
        }
    }
}

#[derive(Default)]
pub struct Painter {
    decoder: Decoder,
    after_return: bool,
    on_alternate_screen: bool,
}

impl Painter {
    pub fn paint(&mut self, bytes: &[u8]) -> String {
        let (mut out, mut decoder) = (String::new(), std::mem::take(&mut self.decoder));
        decoder.feed(bytes, |function| {
            let _ = self.write(&function, &mut out);
            self.after_return = function == Function::Cr;
        });
        self.decoder = decoder;
        out
    }

    /// Undoes all that `paint` can have set, and leaves the cursor where it is.
    pub fn restore(&self) -> String {
        let leave = if self.on_alternate_screen { "\x1b[?1049l" } else { "" };
        format!("{leave}\x1b7\x1b[r\x1b8\x1b[0m\x1b[4l\x1b[?7h\x1b[?25h\x1b(B\x1b)B\x0f")
    }

    fn write(&mut self, function: &Function, out: &mut String) -> std::fmt::Result {
        use Function::*;
        let set = |charset: &Charset| if *charset == Charset::Drawing { '0' } else { 'B' };
        let (count, letter) = match function {
            Print(text) => {
                out.extend(text.chars().filter(|c| !c.is_control()).map(as_latin_1));
                return Ok(());
            }
            Bs => return out.write_char('\x08'),
            Ht => return out.write_char('\t'),
            Cr => return out.write_char('\r'),
            Lf if self.after_return => return out.write_char('\n'),
            // The auditor's tty would add a carriage return to a line feed, so send IND instead.
            Lf => return out.write_str("\x1bD"),
            Nel => return out.write_str("\r\n"),
            Ri => return out.write_str("\x1bM"),
            Si => return out.write_char('\x0f'),
            So => return out.write_char('\x0e'),
            Gzd4(charset) => return write!(out, "\x1b({}", set(charset)),
            G1d4(charset) => return write!(out, "\x1b){}", set(charset)),
            Decsc | Scosc => return out.write_str("\x1b7"),
            Decrc | Scorc => return out.write_str("\x1b8"),
            // A real reset would also clear the auditor's scrollback and settings.
            Ris => {
                write!(out, "{}\x1b[H\x1b[2J", self.restore())?;
                self.on_alternate_screen = false;
                return Ok(());
            }
            Cup(row, column) => return write!(out, "\x1b[{row};{column}H"),
            Decstbm(top, 0) => return write!(out, "\x1b[{top}r"),
            Decstbm(top, bottom) => return write!(out, "\x1b[{top};{bottom}r"),
            Sgr(changes) => return changes.as_slice().iter().try_for_each(|one| style(one, out)),
            Decset(modes) => return self.switch(modes.as_slice(), 'h', out),
            Decrst(modes) => return self.switch(modes.as_slice(), 'l', out),
            Sm(modes) if modes.as_slice().contains(&AnsiMode::Insert) => (4, 'h'),
            Rm(modes) if modes.as_slice().contains(&AnsiMode::Insert) => (4, 'l'),
            Ed(EdScope::Below) => (0, 'J'),
            Ed(EdScope::Above) => (1, 'J'),
            Ed(EdScope::All) => (2, 'J'),
            El(ElScope::ToRight) => (0, 'K'),
            El(ElScope::ToLeft) => (1, 'K'),
            El(ElScope::All) => (2, 'K'),
            Ich(count) => (*count, '@'),
            Cuu(count) => (*count, 'A'),
            Cud(count) | Vpr(count) => (*count, 'B'),
            Cuf(count) => (*count, 'C'),
            Cub(count) => (*count, 'D'),
            Cnl(count) => (*count, 'E'),
            Cpl(count) => (*count, 'F'),
            Cha(count) => (*count, 'G'),
            Cht(count) => (*count, 'I'),
            Il(count) => (*count, 'L'),
            Dl(count) => (*count, 'M'),
            Dch(count) => (*count, 'P'),
            Su(count) => (*count, 'S'),
            Sd(count) => (*count, 'T'),
            Ech(count) => (*count, 'X'),
            Cbt(count) => (*count, 'Z'),
            Rep(count) => (*count, 'b'),
            Vpa(count) => (*count, 'd'),
            _ => return Ok(()),
        };
        match count {
            0 => write!(out, "\x1b[{letter}"),
            _ => write!(out, "\x1b[{count}{letter}"),
        }
    }

    fn switch(&mut self, modes: &[DecMode], letter: char, out: &mut String) -> std::fmt::Result {
        for mode in modes {
            let number = match mode {
                DecMode::AutoWrap => 7,
                DecMode::TextCursorEnable => 25,
                DecMode::AltScreenBuffer | DecMode::SaveCursorAltScreenBuffer => {
                    self.on_alternate_screen = letter == 'h';
                    1049
                }
                _ => continue,
            };
            write!(out, "\x1b[?{number}{letter}")?;
        }
        Ok(())
    }
}

/// Writes one text attribute. The "conceal" attribute is never written, so hidden text shows.
fn style(change: &SgrOp, out: &mut String) -> std::fmt::Result {
    use SgrOp::*;
    let mut colour = |base: u8, colour: &Color| match colour {
        Color::Indexed(index @ ..8) => write!(out, "\x1b[{}m", base + index),
        Color::Indexed(index) => write!(out, "\x1b[{};5;{index}m", base + 8),
        Color::RGB(rgb) => write!(out, "\x1b[{};2;{};{};{}m", base + 8, rgb.r, rgb.g, rgb.b),
    };
    let number = match change {
        SetForegroundColor(chosen) => return colour(30, chosen),
        SetBackgroundColor(chosen) => return colour(40, chosen),
        Reset => 0,
        SetBoldIntensity => 1,
        SetFaintIntensity => 2,
        SetItalic => 3,
        SetUnderline => 4,
        SetBlink => 5,
        SetInverse => 7,
        SetStrikethrough => 9,
        ResetIntensity => 22,
        ResetItalic => 23,
        ResetUnderline => 24,
        ResetBlink => 25,
        ResetInverse => 27,
        ResetStrikethrough => 29,
        ResetForegroundColor => 39,
        ResetBackgroundColor => 49,
    };
    write!(out, "\x1b[{number}m")
}

/// Checks, independently of the parser, that `painted` contains only drawing operations.
pub fn only_draws(painted: &str) -> bool {
    static HARMLESS: std::sync::LazyLock<regex::bytes::Regex> = std::sync::LazyLock::new(|| {
        let sequences = r"\x1b(?:[DM78]|[()][0B]|\[(?:[0-9;]*[Hrm]|[0-9]*[@A-GIL-MPSTXZbd]|[12]?[JK]|(?:4|\?7|\?25|\?1049)[hl]))";
        policy::regex(&format!(r"{sequences}|[\x08\t\r\n\x0e\x0f]")).unwrap()
    });
    !String::from_utf8_lossy(&HARMLESS.replace_all(painted.as_bytes(), &b""[..]))
        .contains(char::is_control)
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds};

    #[test]
    fn drawing_passes_and_nothing_else_does() {
        let drawing =
            "é\r\n\x1b[1m\x1b[31m\x1b[38;5;200m\x1b[2;3H\x1b[K\x1b[?1049h\x1b[2J\x1b(0q\x1b(B";
        let mut painter = Painter::default();
        assert_eq!(String::from_iter(drawing.bytes().map(|byte| painter.paint(&[byte]))), drawing);
        assert!(painter.restore().starts_with("\x1b[?1049l"));
        for hostile in [
            "\x1b]0;title\x07",
            "\x1b]52;c;aWQK\x1b\\",
            "\u{9d}52;c;?\u{9c}",
            "\x1b[6n\x1b[c\x1b[>c\x1b[21t\x1b[8;1;1t\x05\x1bZ\u{9b}6n\x1b[?1$p",
            "\x1bP$qm\x1b\\\x1bPtmux;x\x1b\\\x1b_Gq=1\x1b\\",
            "\x1b[?1000h\x1b[?2004h\x1b[?1h\x1b=\x1b[5i\x1b[3J\x1b[>1u\x1b[20h\x07",
        ] {
            assert_eq!(Painter::default().paint(hostile.as_bytes()), "", "{hostile:?}");
            assert!(!only_draws(hostile));
        }
    }

    #[test]
    fn no_bytes_do_more_than_draw() {
        for_seeds(|rng| {
            let mut painter = Painter::default();
            let alphabet = b"\x1b\x1b\x1b[[[]P?>;01256cnthlmJ\\\x07\x18\xc2\x9b\x9d\n";
            let painted =
                String::from_iter((0..8).map(|_| painter.paint(&bytes_from(rng, alphabet, 12))));
            assert!(only_draws(&(painted.clone() + &painter.restore())), "{painted:?}");
        });
    }
}
