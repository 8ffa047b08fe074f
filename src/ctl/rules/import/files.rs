//! Reads a sudoers file with all that it includes, or the JSON that `cvtsudoers` makes of one.

use super::{
    json,
    parse::{self, Include},
    remarks::{RemarkKind, Remarks},
    scanner::Scanner,
    sudoers::Sudoers,
};
use base::{
    error::{Context, Error, Result},
    file,
};
use host::system::host_name;
use std::{
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
};

const MAX_DEPTH: usize = 16;
const MAX_FILES: usize = 10_000;
const MAX_BYTES: usize = 16 << 20;

#[derive(Default)]
struct SudoersFiles {
    sudoers: Sudoers,
    remarks: Remarks,
    count: usize,
    bytes: usize,
}

pub fn read(path: &Path) -> Result<(Sudoers, Remarks)> {
    let mut files = SudoersFiles::default();
    let text = match path == Path::new("-") {
        true => standard_input().map_err(|error| error.in_file(path))?,
        false => file::load(path, |text| Ok(text.to_owned()))?,
    };
    if text.trim_start().starts_with('{') {
        let remark = "this JSON has no line numbers, so the number of each entry stands for its line. \
            cvtsudoers 1.9.13 drops a NOTBEFORE or NOTAFTER that begins in the middle of an entry, \
            so import the sudoers file itself if it has one";
        files.remarks.about(&Error::new("").in_file(path)).add(RemarkKind::Note, remark);
        files.sudoers = json::parse(&text, path).map_err(|error| error.in_file(path))?;
    } else {
        files.add(path, &text, 0)?;
    }
    Ok((files.sudoers, files.remarks))
}

fn standard_input() -> Result<String> {
    let mut bytes = Vec::new();
    io::stdin().take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).context("cannot read")?;
    if bytes.len() > MAX_BYTES {
        bail!("larger than the limit of {} MiB", MAX_BYTES >> 20);
    }
    file::decode(&bytes)
}

impl SudoersFiles {
    fn add(&mut self, path: &Path, text: &str, depth: usize) -> Result<()> {
        let scanner = &mut Scanner { rest: text, line: 1 };
        while !scanner.rest.is_empty() {
            let line = scanner.line;
            let locate = |error: Error| error.at_line(line).in_file(path);
            if let Some(include) = parse::line(scanner, path, &mut self.sudoers).map_err(locate)? {
                self.include(&include, path, line, depth).map_err(locate)?;
            }
        }
        Ok(())
    }

    fn include(&mut self, include: &Include, by: &Path, line: usize, depth: usize) -> Result<()> {
        let place = Error::new("").at_line(line).in_file(by);
        let host = host_name().unwrap_or_default();
        let short = host.split('.').next().unwrap_or_default();
        let path = by.with_file_name("").join(include.path.replace("%h", short));
        if include.path.contains("%h") {
            let remark = format!("`%h` is taken as {short}, so the rules suit only this host");
            self.remarks.about(&place).add(RemarkKind::Note, remark);
        }
        let paths = match include.is_directory.then(|| listing(&path)) {
            None => vec![(path, true)],
            Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => {
                let remark =
                    format!("there is no directory {}, which sudo ignores too", path.display());
                self.remarks.about(&place).add(RemarkKind::Note, remark);
                Vec::new()
            }
            Some(listed) => listed.context(format_args!("cannot list {}", path.display()))?,
        };
        for (path, counts) in paths {
            if !counts {
                let remark =
                    format!("{} is skipped, as sudo skips it for its name", path.display());
                self.remarks.about(&place).add(RemarkKind::Note, remark);
                continue;
            }
            let text =
                file::load(&path, |text| Ok(text.to_owned())).map_err(|error| {
                    match error.line {
                        Some(_) => error,
                        None => error!("cannot include {error}"),
                    }
                })?;
            (self.count, self.bytes) = (self.count + 1, self.bytes + text.len());
            if depth == MAX_DEPTH || self.count > MAX_FILES || self.bytes > MAX_BYTES {
                bail!(
                    "includes are limited to a depth of {MAX_DEPTH}, to {MAX_FILES} files and to {} MiB; \
                     do files include each other?",
                    MAX_BYTES >> 20
                );
            }
            self.add(&path, &text, depth + 1)?;
        }
        Ok(())
    }
}

/// The files in a directory, sorted by name, each with whether sudo reads it.
fn listing(dir: &Path) -> io::Result<Vec<(PathBuf, bool)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let name = entry.file_name().into_encoded_bytes();
        if entry.path().is_file() {
            files.push((entry.path(), !name.contains(&b'.') && !name.ends_with(b"~")));
        }
    }
    files.sort();
    Ok(files)
}
