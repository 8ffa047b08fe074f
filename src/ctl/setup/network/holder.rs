//! The thread of `sessionctl kernel run` that holds the boundary, and answers the wrapper.

use crate::{files::Files, live::status};
use base::{
    error::{Context, Error, Result},
    sync,
};
use config::wrapper::DEFAULT_PATH;
use host::{
    file_stamp::{FileStamp, stamp},
    network::{self, IN_FORCE, REQUIRE, SOCKET, STATUS},
    root_files::RootPath,
};
use kernel::{boundary::Boundary, offline_accounts};
use nix::poll::PollFlags;
use rpc::proto::{Event, RefusedPackets, event::What};
use std::{
    io::{BufRead, BufReader, Read, Write},
    os::unix::net::{UnixListener, UnixStream},
    path::Path,
    time::{Duration, Instant},
};
use sys::descriptor::ready;

const REFRESH: Duration = Duration::from_secs(2);
/// Unless a file changes, accounts are looked up only this often, as that asks a directory.
const REFRESH_ACCOUNTS: Duration = Duration::from_secs(300);
/// A file that an editor has just emptied or moved must not give an account its network.
const SETTLED: Duration = Duration::from_secs(5);

struct Holder {
    files: Files,
    boundary: Boundary,
    stamps: [FileStamp; 3],
    /// When the accounts are next looked up, and those released that may have the network.
    next_release: Instant,
    /// It is logged only once.
    last_error: Option<Error>,
}

/// Returns once the rules are in the kernel.
pub fn start(files: &Files) -> Result<()> {
    let (boundary, stamps) = (Boundary::open()?, stamps(files));
    let (files, next_release) = (files.clone(), Instant::now());
    let mut holder = Holder { files, boundary, stamps, next_release, last_error: None };
    holder.refresh();
    RootPath::fixed("/run/session-wrapper").make_directory(0o755)?;
    let listener = RootPath::fixed(SOCKET).listen_for(0, |_| Ok(())).context(SOCKET)?;
    sync::spawn("network", move || holder.serve(&listener)).context("cannot start a thread")
}

fn stamps(files: &Files) -> [FileStamp; 3] {
    let config = files.config.as_deref().unwrap_or(DEFAULT_PATH.as_ref());
    [config, Path::new("/etc/passwd"), Path::new("/etc/group")].map(stamp)
}

impl Holder {
    fn serve(&mut self, listener: &UnixListener) -> ! {
        loop {
            let due = Instant::now() + REFRESH;
            while let Some(left) = due.checked_duration_since(Instant::now()) {
                if !ready(listener, PollFlags::POLLIN, Some(left)).is_empty() {
                    let _ = listener.accept().and_then(|(caller, _)| self.answer(&caller));
                }
            }
            self.refresh();
            self.log_refusals();
        }
    }

    fn refresh(&mut self) {
        let now = stamps(&self.files);
        let has_changed = std::mem::replace(&mut self.stamps, now) != now;
        let may_release = !has_changed && Instant::now() >= self.next_release;
        let mut followed = Ok(false);
        if has_changed || may_release {
            let config = self.files.wrapper();
            // The file may have changed since its stamp was taken.
            let may_release = may_release && stamps(&self.files) == now;
            followed = config.and_then(|config| self.boundary.follow(&config, may_release));
            let is_settled = !has_changed && followed == Ok(false);
            self.next_release =
                Instant::now() + if is_settled { REFRESH_ACCOUNTS } else { SETTLED };
        }
        let error = self.boundary.apply().and(followed).err();
        if let Some(error) = error.as_ref().filter(|_| error != self.last_error) {
            tracing::error!("`network = false`: {error}");
        }
        self.last_error = error;
    }

    fn answer(&mut self, mut caller: &UnixStream) -> std::io::Result<()> {
        let mut question = String::new();
        caller.set_read_timeout(Some(REFRESH))?;
        caller.set_write_timeout(Some(REFRESH))?;
        BufReader::new(caller.take(100)).read_line(&mut question)?;
        let answer = match question.trim_end() {
            STATUS => serde_json::to_string(&self.boundary.accounts())?,
            other => self.about(other).map_or_else(|why| why.to_string(), |()| IN_FORCE.into()),
        };
        caller.write_all(answer.as_bytes())
    }

    /// Succeeds if the account that `question` names has a boundary, or gets one.
    fn about(&mut self, question: &str) -> Result<()> {
        let [verb, uid, namespace] = *Vec::from_iter(question.split(' ')) else {
            bail!("restart session-kernel");
        };
        let uid = uid.parse().context("the uid")?;
        if namespace != network::own_namespace()?.to_string() {
            bail!("`sessionctl kernel run` runs in another network namespace than this login");
        }
        if self.boundary.holds(uid) {
            return Ok(());
        }
        if verb != REQUIRE || offline_accounts::has_network(&self.files.wrapper()?, uid) {
            bail!("it applies to a whole account, and {DEFAULT_PATH} does not set it for this one");
        }
        self.boundary.add(uid)?;
        self.boundary.apply()
    }

    /// While the daemon is down, the counts wait here.
    fn log_refusals(&mut self) {
        self.boundary.log_refusals(|account, count| {
            let Ok(endpoint) = self.files.endpoint() else { return false };
            let event = Event::now(What::Network(RefusedPackets { count }));
            status::fetch(&endpoint).is_ok()
                && kernel::deliver(&endpoint, account.into(), String::new(), vec![event]).is_ok()
        });
    }
}
