//! Uploads the recording buffer to the daemon, on its own connection so that it delays no verdict.

use super::buffer::{BATCH_BYTES, Delivery, RecordingBuffer};
use crate::rescue_use;
use base::{error::Result, sync};
use config::recording::RecordingFailure;
use nix::unistd::Pid;
use prost::bytes::Bytes;
use rpc::{
    Client,
    proto::{RecordingGap, RecordingPart, authority_client::AuthorityClient, event::What},
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tonic::{Code, Status, transport::Channel};

/// A crash can lose this much of a recording, plus the daemon's sync interval of 250 ms.
const BATCH_DELAY: Duration = Duration::from_millis(200);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

pub struct Uploader {
    buffer: Arc<RecordingBuffer>,
    client: Arc<Client>,
    session: String,
    runtime: tokio::runtime::Runtime,
    daemon: Option<AuthorityClient<Channel>>,
    /// The number of bytes that the daemon has acknowledged.
    offset: u64,
    continues_as_rescue: bool,
}

struct UploadError {
    cause: String,
    /// Whether a retry would be pointless.
    is_final: bool,
}

impl From<Status> for UploadError {
    fn from(status: Status) -> Self {
        use Code::{InvalidArgument, OutOfRange, PermissionDenied, Unimplemented};
        let cause = match status.code() {
            Unimplemented => "the daemon is of a kind or a release that keeps no recordings",
            _ => status.message(),
        };
        let is_final = matches!(
            status.code(),
            Unimplemented | InvalidArgument | OutOfRange | PermissionDenied
        );
        Self { cause: cause.into(), is_final }
    }
}

pub fn note_gap(client: &Client, bytes: u64, cause: &str) {
    client.record(client.event(What::RecordingGap(RecordingGap { bytes, cause: cause.into() })));
}

impl Uploader {
    pub fn new(
        buffer: Arc<RecordingBuffer>,
        client: Arc<Client>,
        continues_as_rescue: bool,
    ) -> Result<Self> {
        let (session, runtime) = (client.login().session, sync::runtime()?);
        Ok(Self { buffer, client, session, runtime, daemon: None, offset: 0, continues_as_rescue })
    }

    /// Uploads the recording's header, for a login that must not start unrecorded.
    pub fn begin(&mut self) -> Result<()> {
        let part = self.take();
        if let Err(UploadError { cause, .. }) = self.send(&part) {
            note_gap(&self.client, 0, &cause);
            bail!("session refused: it cannot be recorded: {cause}");
        }
        Ok(())
    }

    fn take(&self) -> Bytes {
        self.buffer.state.change(|state| {
            state.append_counts();
            state.in_flight = state.frames.len();
            std::mem::take(&mut state.frames).into()
        })
    }

    fn send(&mut self, bytes: &Bytes) -> Result<(), UploadError> {
        let part = RecordingPart {
            session: self.session.clone(),
            offset: self.offset,
            data: bytes.clone(),
        };
        let known = self.daemon.take();
        let exchange = async {
            let mut daemon = match known {
                Some(daemon) => daemon,
                None => {
                    AuthorityClient::new(self.client.connect().await.map_err(Status::unavailable)?)
                }
            };
            daemon.keep_recording(part).await.map(|_| daemon)
        };
        let answer = self
            .runtime
            .block_on(async { tokio::time::timeout(self.client.timeout, exchange).await });
        self.daemon = Some(answer.map_err(|_| Status::unavailable("the daemon does not answer"))??);
        self.offset += bytes.len() as u64;
        self.buffer
            .state
            .change(|state| (state.in_flight, state.delivery) = (0, Delivery::Working));
        Ok(())
    }

    /// Runs the upload thread. It calls `halt` if a failure has to end the login.
    pub fn run(mut self, halt: impl FnOnce()) {
        let cause = loop {
            let state = &self.buffer.state;
            drop(state.wait_until(|state| state.has_pending() || state.dropped > 0));
            drop(state.wait_at_most(BATCH_DELAY, |state| {
                state.flush_requested || state.frames.len() >= BATCH_BYTES
            }));
            let part = self.take();
            if let Err(cause) = self.deliver(&part) {
                break cause;
            }
        };
        self.note_rescue(&cause);
        tracing::warn!("the recording of session {} has stopped: {cause}", self.session);
        note_gap(&self.client, 0, &cause);
        self.buffer.state.change(|state| {
            state.lost += (std::mem::take(&mut state.frames).len() + state.in_flight) as u64;
            (state.in_flight, state.delivery, state.fault) = (0, Delivery::Stopped, cause);
        });
        if self.buffer.on_failure == RecordingFailure::End {
            halt();
            // End the login in the same way as `sessionctl kill`.
            let _ = sys::process::signal(Pid::this(), libc::SIGTERM);
        }
    }

    /// Records the first failure that would have ended the login of anybody but a rescue user.
    fn note_rescue(&mut self, cause: &str) {
        if std::mem::take(&mut self.continues_as_rescue) {
            rescue_use::record(&self.client, format!("the login cannot be recorded: {cause}"));
        }
    }

    /// Uploads a part, with retries. The part carries its offset, so a duplicate does no harm.
    fn deliver(&mut self, part: &Bytes) -> Result<(), String> {
        let (began, mut pause) = (Instant::now(), Duration::from_millis(10));
        for attempt in 1_u64.. {
            let Err(UploadError { cause, is_final }) = self.send(part) else { break };
            let must_end = self.buffer.on_failure == RecordingFailure::End;
            // The first failure may only mean that the daemon restarted while this link was idle.
            let has_waited = began.elapsed() >= self.client.timeout;
            if is_final || (must_end && has_waited && attempt > 1) {
                return Err(cause);
            }
            if !must_end && (has_waited || attempt > 1) {
                self.note_rescue(&cause);
                self.buffer
                    .state
                    .change(|state| (state.delivery, state.fault) = (Delivery::Failing, cause));
            }
            std::thread::sleep(pause);
            pause = MAX_BACKOFF.min(pause * 2);
        }
        Ok(())
    }
}
