//! Writes and removes our file of sshd's configuration, and makes sshd read it.

use super::{
    blocks,
    config_files::{self, MAIN_FILE, OUR_FILE},
    effective::{self, SSHD, SshdSettings},
};
use crate::{files::Files, operator_record::Change};
use base::error::{Context, Result};
use host::{
    procfs::{self, Process},
    root_files::RootPath,
    sshd::is_sshd,
};
use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    time::{Duration, Instant},
};

const RESTART_TIME_LIMIT: Duration = Duration::from_secs(10);

/// The texts of the two files that we change.
#[derive(PartialEq)]
struct Texts {
    main: Vec<u8>,
    ours: Option<Vec<u8>>,
}

fn include_line() -> Vec<u8> {
    format!("Include {OUR_FILE}\n").into()
}

impl Texts {
    /// `None` on a host without OpenSSH.
    fn read() -> Result<Option<Self>> {
        if !Path::new(SSHD).exists() {
            return Ok(None);
        }
        // Debian's sshd fails its test without this directory, which only a running service has.
        let _ = RootPath::fixed("/run/sshd").make_directory(0o755);

        Ok(Some(Self {
            main: fs::read(MAIN_FILE).context(MAIN_FILE)?,
            ours: fs::read(OUR_FILE).ok(),
        }))
    }

    fn main_text(&self) -> String {
        String::from_utf8_lossy(&self.main).into()
    }

    fn without_ours(&self) -> Self {
        let lines = self.main.split_inclusive(|byte| *byte == b'\n');
        Self {
            main: lines.filter(|line| **line != include_line()).flatten().copied().collect(),
            ours: None,
        }
    }

    fn wanted_for_ours(&self) -> Result<Option<Vec<u8>>> {
        let groups = Files::default().wrapper()?.supervised_groups();
        Ok(blocks::text(&self.main_text(), &groups)?.map(String::into_bytes))
    }

    fn is_in_force(&self) -> bool {
        self.ours.is_none() || config_files::includes_our_file(&self.main_text())
    }

    fn write(&self) -> Result<()> {
        let ours = RootPath::fixed(OUR_FILE);
        match &self.ours {
            Some(text) => fs::create_dir_all(ours.with_file_name(""))
                .and_then(|()| ours.write_atomically(text, 0o644)),
            None if ours.exists() => ours.remove(),
            None => Ok(()),
        }
        .context(OUR_FILE)?;
        if fs::read(MAIN_FILE).context(MAIN_FILE)? != self.main {
            let main = RootPath::from_operator(fs::canonicalize(MAIN_FILE).context(MAIN_FILE)?);
            let mode = main.metadata().context(MAIN_FILE)?.mode() & 0o777;
            main.write_atomically(&self.main, mode).context(MAIN_FILE)?;
        }
        Ok(())
    }
}

/// Whether our file says what it should, for the users and the settings of today.
pub fn is_current() -> Result<bool> {
    Texts::read()?
        .map_or(Ok(true), |texts| Ok(texts.ours == texts.wanted_for_ours()? && texts.is_in_force()))
}

pub fn update() -> Result<Change> {
    let Some(old) = Texts::read()? else { return Ok(Change::Unchanged) };
    let Some(ours) = old.wanted_for_ours().context("cannot read sshd's settings")? else {
        return remove();
    };
    if old.ours.as_ref() == Some(&ours) && old.is_in_force() {
        return Ok(Change::Unchanged);
    }
    let for_others = SshdSettings::read(None, None).context("cannot read sshd's settings")?;
    let mut new = Texts { main: old.main.clone(), ours: Some(ours) };
    let mut change = || {
        new.write()?;
        if !new.is_in_force() {
            new.main.splice(..0, include_line());
            new.write()?;
        }
        effective::test(&["-t".into()], None).context("sshd rejects the new settings")?;
        if SshdSettings::read(None, None)? != for_others {
            bail!("with this sshd, the new settings would also apply to other users");
        }
        Ok(())
    };
    change().or_else(|why| old.write().and(Err(why)))?;
    reload()
}

pub fn remove() -> Result<Change> {
    if !Path::new(OUR_FILE).exists() {
        return Ok(Change::Unchanged);
    }
    let Some(old) = Path::new(MAIN_FILE).exists().then(Texts::read).transpose()?.flatten() else {
        // sshd has been removed. An `Include` of a missing file is no error, should it come back.
        return RootPath::fixed(OUR_FILE).remove().context(OUR_FILE).map(|()| Change::Done);
    };
    old.without_ours().write()?;
    // A running sshd would exit over a fault that the site's own files have.
    effective::test(&["-t".into()], None).context("sshd is not reloaded")?;
    reload()
}

/// Has each sshd that listens under the default configuration read it again, and waits for that.
fn reload() -> Result<Change> {
    let is_listening = |process: Process| {
        let title = process.command_line().unwrap_or_default().concat();
        let mut words = title.split(|byte| *byte == b' ');
        words.clone().any(|word| word == b"[listener]")
            && !words.any(|word| word.starts_with(b"-f"))
    };
    let is_ours = |process: &Process| {
        is_listening(*process)
            && is_sshd(*process)
            && process.status().is_ok_and(|status| status.real_uid == 0)
            && process.shares_namespace("pid").unwrap_or(false)
    };
    for process in procfs::all_processes().context("cannot look for sshd in /proc")?.filter(is_ours)
    {
        let Some(handle) = process.stat().ok().and_then(|stat| process.open_pidfd(stat.started))
        else {
            continue;
        };
        // sshd executes itself again, which gives it a new auxiliary vector.
        let (before, began) = (process.read("auxv").ok(), Instant::now());
        handle.signal(libc::SIGHUP).context("cannot reload sshd")?;
        while (process.read("auxv").ok() == before || !is_listening(process))
            && began.elapsed() < RESTART_TIME_LIMIT
        {
            if handle.exits_within(Duration::from_millis(10)) {
                bail!("sshd has exited on being reloaded; start it again before you log out");
            }
        }
    }
    Ok(Change::Done)
}
