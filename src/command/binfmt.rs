//! Parses what makes an exec run a different program than the file that it names: a `#!` line, a
//! binfmt_misc handler, or the dynamic loader's command line.

use host::root_files::RootPath;
use std::fs;

/// The number of bytes that the kernel reads to choose how to run a file.
pub const HEAD_BYTES: usize = 256;

/// The interpreter and its optional argument, split exactly as the kernel does.
pub fn shebang(head: &[u8; HEAD_BYTES]) -> Option<Vec<Vec<u8>>> {
    let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let skip_blanks = |text: &[u8]| text.iter().take_while(|byte| is_blank(byte)).count();
    let body = head.strip_prefix(b"#!")?;
    let newline = body.iter().take_while(|byte| **byte != 0).position(|byte| *byte == b'\n');
    let mut line = &body[..newline.unwrap_or(body.len() - 1)];
    while let [rest @ .., b' ' | b'\t'] = line {
        line = rest;
    }
    let line = line.split(|byte| *byte == 0).next()?;
    let line = &line[skip_blanks(line)..];
    let (interpreter, rest) = line.split_at(line.iter().position(is_blank).unwrap_or(line.len()));
    let argument = (!rest.is_empty()).then(|| rest[skip_blanks(rest)..].to_vec());
    (!interpreter.is_empty()).then(|| [interpreter.to_vec()].into_iter().chain(argument).collect())
}

/// For each binfmt_misc handler that matches this file, returns its interpreter and whether the
/// interpreter gets the original `argv[0]`.
pub fn binfmt_misc_handlers(head: &[u8; HEAD_BYTES], filename: &[u8]) -> Vec<(String, bool)> {
    let dir = RootPath::fixed("/proc/sys/fs/binfmt_misc");
    let text = |entry: fs::DirEntry| dir.entry(entry.file_name().to_str()?).read_text().ok();
    let entries = fs::read_dir(&*dir).into_iter().flatten().flatten();
    entries.filter_map(|entry| handler(&text(entry)?, head, filename)).collect()
}

fn handler(entry: &str, head: &[u8; HEAD_BYTES], filename: &[u8]) -> Option<(String, bool)> {
    let field = |key: &str| {
        entry.strip_prefix("enabled\n")?.lines().find_map(|line| line.strip_prefix(key))
    };
    let bytes = |key| -> Option<Vec<u8>> {
        field(key)?
            .as_bytes()
            .chunks(2)
            .map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok())
            .collect()
    };
    let takes = match field("extension ") {
        Some(extension) => filename.ends_with(extension.as_bytes()),
        None => {
            let (magic, mask) = (bytes("magic ")?, bytes("mask ").unwrap_or_default());
            let found = head.get(field("offset ")?.parse().ok()?..)?.get(..magic.len())?;
            (0..magic.len()).all(|at| (found[at] ^ magic[at]) & mask.get(at).unwrap_or(&0xff) == 0)
        }
    };
    takes.then_some((field("interpreter ")?.into(), field("flags:")?.contains('P')))
}

/// What the dynamic loader, run directly, has been told to load.
#[derive(Debug, PartialEq)]
pub struct LoaderTarget {
    pub path: Vec<u8>,
    pub argv: Vec<Vec<u8>>,
    /// The loader only inspects the program, as for `ldd`.
    pub only_inspects: bool,
}

pub fn loader_target(argv: &[Vec<u8>]) -> Result<Option<LoaderTarget>, String> {
    let (mut words, mut argv0, mut only_inspects) = (argv.iter().skip(1), None, false);
    let path = loop {
        let Some(word) = words.next() else { return Ok(None) };
        match &word[..] {
            b"--argv0" => argv0 = words.next(),
            b"--library-path"
            | b"--preload"
            | b"--audit"
            | b"--inhibit-rpath"
            | b"--glibc-hwcaps-prepend"
            | b"--glibc-hwcaps-mask" => {
                words.next();
            }
            b"--list"
            | b"--verify"
            | b"--help"
            | b"--version"
            | b"--list-tunables"
            | b"--list-diagnostics" => only_inspects = true,
            b"--inhibit-cache" => {}
            b"--" => match words.next() {
                Some(word) => break word,
                None => return Ok(None),
            },
            [b'-', b'-', ..] => {
                return Err(format!(
                    "the loader's option {} is unknown",
                    base::text::sanitized(word)
                ));
            }
            _ => break word,
        }
    };
    if !path.contains(&b'/') {
        return Err("the loader would search for this program; give it a path".into());
    }
    let argv = [argv0.unwrap_or(path)].into_iter().chain(words).cloned().collect();
    Ok(Some(LoaderTarget { path: path.clone(), argv, only_inspects }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{os::unix::fs::PermissionsExt, process::Command};
    use testing::{bytes_from, words};

    fn head(text: &[u8]) -> [u8; HEAD_BYTES] {
        std::array::from_fn(|at| text.get(at).copied().unwrap_or(0))
    }

    #[test]
    fn shebang_lines_split_as_the_running_kernel_splits_them() {
        let dir = tempfile::tempdir().unwrap();
        let (script, mut rng) = (dir.path().join("script"), fastrand::Rng::with_seed(1));
        for _ in 0..150 {
            let padding = vec![b'a'; [0, 238][rng.usize(..2)]];
            let text = [
                b"#!",
                &bytes_from(&mut rng, b" \t", 2)[..],
                b"/bin/echo ",
                &padding,
                &bytes_from(&mut rng, b"ab  \t\n\0", 10),
            ]
            .concat();
            fs::write(&script, &text).unwrap();
            fs::set_permissions(&script, fs::Permissions::from_mode(0o700)).unwrap();
            // Another test's fork can hold the file open for writing for a moment.
            let output = std::iter::repeat_with(|| Command::new(&script).output())
                .take(1000)
                .flatten()
                .next()
                .unwrap();
            let mut expected = shebang(&head(&text)).unwrap().split_off(1);
            expected.push(format!("{}\n", script.display()).into());
            assert_eq!(output.stdout, expected.join(&b' '), "{text:?}");
        }
    }

    #[test]
    fn loader_options_do_not_hide_the_program() {
        let parsed =
            loader_target(&words("ld.so --library-path /a/b --argv0 sh /bin/busybox -c x"))
                .unwrap()
                .unwrap();
        assert_eq!((&parsed.path[..], parsed.argv), (&b"/bin/busybox"[..], words("sh -c x")));
        assert_eq!(loader_target(&words("ld.so --version")), Ok(None));
        assert!(
            loader_target(&words("ld.so --new /a /b")).is_err()
                && loader_target(&words("ld.so ls")).is_err()
        );
    }

    #[test]
    fn a_handler_takes_files_by_masked_magic() {
        let entry = "enabled\ninterpreter /bin/run\nflags: P\noffset 1\nmagic 4142\nmask ffdf\n";
        assert_eq!(handler(entry, &head(b"xAb"), b"f"), Some(("/bin/run".into(), true)));
        assert_eq!(handler(entry, &head(b"xab"), b"f"), None);
    }
}
