//! Reads and decodes the text files that operators write, whichever editor saved them.
#![allow(
    clippy::disallowed_methods,
    reason = "the wrapper gives it only checked paths: see trusted_files.rs"
)]

use super::{
    error::{Context, Error, Result},
    text::is_unprintable,
};
use encoding_rs::UTF_8;
use nix::sys::statfs::fstatfs;
use serde::de::DeserializeOwned;
use std::{
    borrow::Cow,
    fs::{File, OpenOptions},
    io::Read,
    os::unix::fs::OpenOptionsExt,
    path::Path,
};
use sys::file::has_writer;

const MAX_BYTES: u64 = 16 << 20;

/// Reads a file and passes its decoded text to `parse`. Errors name the file.
pub fn load<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    read(path).and_then(|bytes| parse(&decode(&bytes)?)).map_err(|error| error.in_file(path))
}

/// Whether anything has this name. A dangling link counts, so that it is reported as an error.
pub fn is_present(path: &Path) -> bool {
    !path.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
}

/// The path of an optional file, if it [is present](is_present).
pub fn if_present(path: &str) -> Option<&Path> {
    Some(Path::new(path)).filter(|path| is_present(path))
}

/// Fails while a program has the file open for writing. Its first half is often valid, but lacks
/// the restrictions.
pub fn check_finished(path: &Path) -> Result<()> {
    // NFS and SMB also refuse a lease whenever their server has granted none.
    const NETWORK_FILE_SYSTEMS: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];
    let is_local = |file: &File| {
        fstatfs(file)
            .is_ok_and(|found| !NETWORK_FILE_SYSTEMS.contains(&(found.filesystem_type().0 as u32)))
    };
    match open(path).ok().filter(is_local).is_some_and(has_writer) {
        true => Err(error!("a program is still writing it").in_file(path)),
        false => Ok(()),
    }
}

fn open(path: &Path) -> Result<File> {
    // Without `O_NONBLOCK`, opening a FIFO would wait for a writer.
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    let file =
        OpenOptions::new().read(true).custom_flags(flags).open(path).context("cannot open")?;
    if !file.metadata().context("cannot open")?.is_file() {
        bail!("not a regular file");
    }
    Ok(file)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let file = open(path)?;
    let mut bytes = Vec::new();
    file.take(MAX_BYTES + 1).read_to_end(&mut bytes).context("cannot read")?;
    if bytes.len() as u64 > MAX_BYTES {
        bail!("larger than the limit of {} MiB", MAX_BYTES >> 20);
    }
    Ok(bytes)
}

/// Decodes text into lines that end in `\n` and have no trailing blanks. Invisible characters are
/// rejected, since they make a line mean something other than what it shows.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let text = to_unicode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    let mut clean = String::with_capacity(text.len() + 1);
    // DOS tools end a file with Ctrl-Z.
    for (index, line) in text.trim_end_matches('\u{1a}').lines().enumerate() {
        // Files that were joined with `cat` have a byte-order mark in the middle.
        let line = line.trim_start_matches('\u{feff}').trim_end();
        let is_comment = line.trim_start_matches([' ', '\t']).starts_with('#');
        // Emoji and some scripts have a joiner between two characters, where it hides nothing.
        let joins = |at: usize, c| {
            matches!(c, '\u{200c}' | '\u{200d}')
                && !line[..at].ends_with(|c: char| c.is_ascii())
                && at > 0
        };
        match line
            .char_indices()
            .find(|(at, c)| is_invisible(*c) && !joins(*at, *c))
            .map(|(_, c)| c)
        {
            None => clean.push_str(line),
            Some(c) if is_comment && !is_unprintable(c) => clean.push('#'),
            Some(c) => {
                let error = error!("invisible character U+{:04X}; retype the line", u32::from(c));
                return Err(error.at_line(index + 1));
            }
        }
        clean.push('\n');
    }
    Ok(clean)
}

fn is_invisible(c: char) -> bool {
    let zero_width = matches!(c, '\u{ad}' | '\u{200b}'..='\u{200d}' | '\u{2060}' | '\u{feff}');
    !matches!(c, ' ' | '\t') && (c.is_whitespace() || is_unprintable(c) || zero_width)
}

/// Decodes UTF-8, or UTF-16 if a byte-order mark says so.
fn to_unicode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let (text, encoding, is_malformed) = UTF_8.decode(bytes);
    let (at, cause) = if let Some(at) = text.find('\0') {
        (at, "a zero byte, as in UTF-32, or in UTF-16 without a byte-order mark".into())
    } else if encoding != UTF_8
        && matches!(
            bytes,
            [.., 1..=255, b'\n'] | [.., b' '..=b'~', b' '..=b'~', b' '..=b'~', b' '..=b'~']
        )
    {
        // What `echo >>` appends decodes as Chinese. In a comment, a rule would be lost unnoticed.
        (text.len(), "UTF-16 with 8-bit text appended".into())
    } else if is_malformed {
        (text.find('\u{fffd}').unwrap_or(0), format!("not valid {}", encoding.name()))
    } else {
        return Ok(text);
    };
    Err(error!("{cause}; save it as UTF-8").at_line(line_at(text.as_bytes(), at)))
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// The line number of a value in a TOML file.
pub fn line_of<T>(text: &str, value: &toml::Spanned<T>) -> usize {
    line_at(text.as_bytes(), value.span().start)
}

pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|toml_error| {
        let error = Error::new(toml_error.message());
        match toml_error.span() {
            Some(span) => error.at_line(line_at(text.as_bytes(), span.start)),
            None => error,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds};

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn every_way_of_saving_reads_the_same() {
        for_seeds(|rng| {
            let word = |rng: &mut _| String::from_utf8(bytes_from(rng, b"ab/#:", 6)).unwrap();
            let lines: Vec<String> =
                (0..rng.usize(1..5)).map(|_| format!("xé{}", word(rng))).collect();
            let end = ["\n", "\r\n", "\r", " \t\r\n", "\u{a0}\n"][rng.usize(..5)];
            let text = lines.join(end) + ["", end][rng.usize(..2)];
            let marked = format!("\u{feff}{text}");
            for saved in [
                text.into(),
                utf16(&marked, u16::to_le_bytes),
                utf16(&marked, u16::to_be_bytes),
                marked.into(),
            ] {
                assert_eq!(decode(&saved).unwrap(), lines.join("\n") + "\n");
            }
        });
    }

    #[test]
    fn what_is_ambiguous_is_refused_with_its_line() {
        let refusal = |bytes: &[u8]| decode(bytes).unwrap_err().to_string();
        assert!(refusal(b"a\ncaf\xe9\n").starts_with("line 2: not valid UTF-8"));
        assert!(
            refusal("a\nb\u{200b}c".as_bytes()).starts_with("line 2: invisible character U+200B")
        );
        assert!(refusal("# a\u{2028}b".as_bytes()).contains("U+2028"));
        for wide in [&b"\xff\xfe\0\0a\0\0\0"[..], b"\0\0\xfe\xff\0\0\0a", b"a\0", b"\0a"] {
            assert!(refusal(wide).contains("UTF-32, or in UTF-16 without"), "{wide:?}");
        }
        assert!(refusal(b"\xff\xfe\0\xd8a\0").starts_with("line 1: not valid UTF-16LE"));
        for comment in [b"\xff\xfe#\0", b"\xfe\xff\0#"] {
            for added in ["deny\n", "deny!\n", "deny"] {
                let saved = [comment, added.as_bytes()].concat();
                assert!(refusal(&saved).contains("8-bit text appended"), "{saved:?}");
            }
        }
        assert!(
            decode("👩\u{200d}💻".as_bytes()).is_ok() && decode("a\u{200d}b".as_bytes()).is_err()
        );
        assert_eq!(decode("# a\u{a0}b\nc".as_bytes()).unwrap(), "#\nc\n");
    }
}
