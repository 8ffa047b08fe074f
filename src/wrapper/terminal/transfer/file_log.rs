//! Passes the streams of scp and sftp to the parser process, and records the files that it names.

use crate::{parser_process::ParserProcess, terminal::buffer::RecordingBuffer};
use host::{paths, procfs::Process};
use rpc::{
    Client,
    file_use::{Access, describe, joined, stored_name},
    parser::{
        Protocol, Side, StreamQuestion, TransferAnswer, TransferBytes, TransferServer,
        stream_question,
    },
    proto::{Exec, FileUse, event::What},
    recording::Frame,
};
use std::sync::Arc;

/// What one login may add to the audit log. Further files are named only in its recording.
const MAX_RECORDS: usize = 10_000;
const MAX_NAME_BYTES: usize = 2 << 20;

pub struct FileLog {
    parser: Option<Arc<ParserProcess>>,
    client: Arc<Client>,
    buffer: Arc<RecordingBuffer>,
    state: State,
    records: usize,
    name_bytes: usize,
}

enum State {
    NoServer,
    Following {
        server: Process,
        directory: Vec<u8>,
        has_replied: bool,
    },
    /// The streams are not the protocol, or the parser is gone.
    Failed,
}

/// A server that is about to run, with what had to be looked up for it.
pub struct Observed {
    process: Process,
    directory: Vec<u8>,
    server: TransferServer,
}

impl Observed {
    pub fn new(process: Process, exec: &Exec, protocol: Protocol) -> Self {
        let is_directory = |target: &Vec<u8>| {
            let access = process.status().ok()?.access;
            let _as_user = nix::unistd::geteuid()
                .is_root()
                .then(|| access.use_for_file_access())
                .transpose()
                .ok()?;
            Some(paths::from_bytes(&absolute(&exec.cwd, target)).is_dir())
        };
        let target_is_directory =
            protocol == Protocol::ScpSink && exec.args.last().and_then(is_directory) == Some(true);
        let server = TransferServer {
            protocol: protocol.into(),
            args: exec.args.clone(),
            target_is_directory,
        };
        Self { process, directory: exec.cwd.clone(), server }
    }
}

/// `..` stays, since its meaning depends on symbolic links.
fn absolute(directory: &[u8], path: &[u8]) -> Vec<u8> {
    let whole = if path.starts_with(b"/") { path.into() } else { joined(directory, path) };
    let names = whole.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    joined(b"", &Vec::from_iter(names).join(&b'/'))
}

impl FileLog {
    pub fn new(
        parser: Option<Arc<ParserProcess>>,
        client: Arc<Client>,
        buffer: Arc<RecordingBuffer>,
    ) -> Self {
        Self { parser, client, buffer, state: State::NoServer, records: 0, name_bytes: 0 }
    }

    /// Whether a server's files can no longer be named.
    pub fn has_failed(&self) -> bool {
        matches!(self.state, State::Failed)
    }

    /// `unread` is the input that is waiting for the server.
    pub fn begin(&mut self, Observed { process, directory, server }: Observed, unread: &[u8]) {
        self.finish();
        self.state = State::Following { server: process, directory, has_replied: false };
        self.ask(TransferBytes {
            server: Some(server),
            bytes: unread.into(),
            ..TransferBytes::default()
        });
    }

    pub fn feed(&mut self, from: Side, bytes: &[u8]) {
        let State::Following { server, directory, has_replied } = &mut self.state else { return };
        // `sftp-server -d` changes its directory before its first reply.
        if from == Side::Server
            && !std::mem::replace(has_replied, true)
            && let Ok(current) = server.link("cwd")
        {
            *directory = current;
        }
        self.ask(TransferBytes {
            from: from.into(),
            bytes: bytes.into(),
            ..TransferBytes::default()
        });
    }

    pub fn finish(&mut self) {
        self.ask(TransferBytes { is_last: true, ..TransferBytes::default() });
        self.state = State::NoServer;
    }

    /// Lets the parser process exit. Any further transfer by scp or sftp is recorded in full.
    pub fn release_parser(&mut self) {
        let was_following = !matches!(self.state, State::NoServer);
        self.finish();
        self.parser = None;
        if was_following {
            self.state = State::Failed;
        }
    }

    fn ask(&mut self, question: TransferBytes) {
        let State::Following { directory, .. } = &self.state else { return };
        let question = StreamQuestion { what: Some(stream_question::What::Transfer(question)) };
        let answer = self.parser.as_ref().and_then(|parser| parser.ask(&question).ok());
        let TransferAnswer { mut files, is_malformed } =
            answer.unwrap_or(TransferAnswer { files: Vec::new(), is_malformed: true });
        for file in &mut files {
            file.path = absolute(directory, &file.path);
            // What a symbolic link points to is relative to the link, and stays as it was given.
            if file.access == Access::Rename.word() {
                file.target = absolute(directory, &file.target);
            }
        }
        files.into_iter().for_each(|file| self.record(file));
        if is_malformed {
            self.state = State::Failed;
        }
    }

    fn record(&mut self, file: FileUse) {
        let Ok(access) = file.access.parse::<Access>() else { return };
        let (path, target) = (stored_name(&file.path), stored_name(&file.target));
        let text = describe(access.word(), path.as_deref(), target.as_deref(), file.failed);
        let _ = self.buffer.keep(&Frame::File(text.into()));
        let has_room = |log: &Self| log.records <= MAX_RECORDS && log.name_bytes <= MAX_NAME_BYTES;
        if has_room(self) {
            self.records += 1;
            self.name_bytes += file.path.len() + file.target.len();
            let file = if has_room(self) { file } else { FileUse::default() };
            self.client.record(self.client.event(What::File(file)));
        }
    }
}
