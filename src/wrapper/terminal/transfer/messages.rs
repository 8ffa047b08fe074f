//! What the supervisor and the transfer's parser say to each other.

use crate::rpc::proto::FileUse;

#[derive(Debug, Clone, Copy, PartialEq, prost::Enumeration)]
pub enum Side {
    Client = 0,
    Server = 1,
}

#[derive(Debug, Clone, Copy, PartialEq, prost::Enumeration)]
pub enum Protocol {
    Sftp = 0,
    /// `scp -f`, which sends files to the client.
    ScpSource = 1,
    /// `scp -t`, which stores the client's files.
    ScpSink = 2,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Server {
    #[prost(enumeration = "Protocol", tag = 1)]
    pub protocol: i32,
    #[prost(bytes, repeated, tag = 2)]
    pub args: Vec<Vec<u8>>,
    /// For `scp -t`: whether its last argument was a directory when it started.
    #[prost(bool, tag = 3)]
    pub target_is_directory: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Question {
    /// Set in the first question about each server.
    #[prost(message, optional, tag = 1)]
    pub server: Option<Server>,
    #[prost(enumeration = "Side", tag = 2)]
    pub from: i32,
    #[prost(bytes, tag = 3)]
    pub bytes: Vec<u8>,
    /// No more bytes will come, so requests that have no reply are wanted now.
    #[prost(bool, tag = 4)]
    pub is_last: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Answer {
    #[prost(message, repeated, tag = 1)]
    pub files: Vec<FileUse>,
    /// The bytes are not the protocol, and no more files can be named.
    #[prost(bool, tag = 2)]
    pub is_malformed: bool,
}

/// The bytes are not the protocol.
#[derive(Debug, PartialEq)]
pub struct Malformed;

keywords! {
    Access {
        Read = "read",
        Write = "write",
        Remove = "remove",
        Rename = "rename",
        Mkdir = "mkdir",
        Link = "link",
        Attributes = "attributes",
    }
}

impl Access {
    pub fn of(self, path: &[u8]) -> FileUse {
        FileUse { path: path.into(), access: self.word().into(), ..FileUse::default() }
    }
}

pub fn joined(directory: &[u8], name: &[u8]) -> Vec<u8> {
    [directory.strip_suffix(b"/").unwrap_or(directory), name].join(&b'/')
}
