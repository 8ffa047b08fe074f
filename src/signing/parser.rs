//! Parses everything that a user supplies to the agent socket: frames, keys, certificates,
//! signatures, `known_hosts` and ssh's command line. It maps a `ParseRequest` to a `ParseReply`, so
//! that the unprivileged parser process can run it for the supervisor.

use super::{
    binding::Binding,
    destination::Destination,
    frame::{self, AgentRequest, SignaturePurpose, fingerprint_of},
    known_hosts::KnownHosts,
};
use crate::rpc::proto::AgentCaller;

#[derive(Clone, PartialEq, prost::Message)]
pub struct ParseRequest {
    /// A client's request.
    #[prost(bytes, tag = 1)]
    pub request: Vec<u8>,
    /// The agent's answer to `query`, to be filtered. If it is set, `request` is ignored.
    #[prost(bytes, optional, tag = 2)]
    pub extensions: Option<Vec<u8>>,
    // The remaining fields are used only for a signing request.
    #[prost(message, repeated, tag = 3)]
    pub bindings: Vec<Binding>,
    #[prost(message, optional, tag = 4)]
    pub caller: Option<AgentCaller>,
    #[prost(string, repeated, tag = 5)]
    pub named_in_rules: Vec<String>,
    #[prost(bytes, tag = 6)]
    pub known_hosts: Vec<u8>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct ParseReply {
    /// `None` for a malformed request.
    #[prost(oneof = "ParsedRequest", tags = "1, 2, 3, 4, 5")]
    pub reading: Option<ParsedRequest>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum ParsedRequest {
    #[prost(message, tag = 1)]
    Sign(ParsedSign),
    #[prost(message, tag = 2)]
    Bind(ParsedBind),
    #[prost(message, tag = 3)]
    Query(()),
    #[prost(message, tag = 4)]
    OtherExtension(()),
    /// The filtered answer to `query`, for the client.
    #[prost(bytes, tag = 5)]
    Extensions(Vec<u8>),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct ParsedSign {
    /// The key's fingerprint.
    #[prost(string, tag = 1)]
    pub key: String,
    #[prost(string, tag = 2)]
    pub kind: String,
    /// `None` if the request is refused whatever the rules say.
    #[prost(message, optional, tag = 3)]
    pub destination: Option<Destination>,
    #[prost(string, tag = 4)]
    pub refusal: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct ParsedBind {
    /// The host key's fingerprint.
    #[prost(string, tag = 1)]
    pub host_key: String,
    #[prost(bool, tag = 2)]
    pub forwarding: bool,
    /// `None` if it is not verified.
    #[prost(message, optional, tag = 3)]
    pub binding: Option<Binding>,
    #[prost(string, tag = 4)]
    pub refusal: String,
}

impl ParseRequest {
    pub fn answer(&self) -> ParseReply {
        let reading = match &self.extensions {
            Some(reply) => {
                Some(ParsedRequest::Extensions(frame::without_refused_extensions(reply)))
            }
            None => AgentRequest::parse(&self.request).map(|request| self.read(request)),
        };
        ParseReply { reading }
    }

    fn read(&self, request: AgentRequest) -> ParsedRequest {
        match request {
            AgentRequest::Query => ParsedRequest::Query(()),
            AgentRequest::OtherExtension => ParsedRequest::OtherExtension(()),
            AgentRequest::Sign { key, data } => ParsedRequest::Sign(self.signing(key, data)),
            AgentRequest::Bind(bind) => {
                let verified = Binding::verify(&bind);
                ParsedRequest::Bind(ParsedBind {
                    host_key: fingerprint_of(bind.host_key),
                    forwarding: bind.forwarding,
                    refusal: verified.as_ref().err().copied().unwrap_or_default().into(),
                    binding: verified.ok(),
                })
            }
        }
    }

    fn signing(&self, key: &[u8], data: &[u8]) -> ParsedSign {
        let (key, purpose) = (fingerprint_of(key), SignaturePurpose::of(data));
        let known_hosts = KnownHosts(String::from_utf8_lossy(&self.known_hosts).into());
        let found = if key.is_empty() {
            Err("the key is malformed")
        } else {
            let caller = self.caller.as_ref();
            Destination::find(&purpose, &self.bindings, caller, &self.named_in_rules, &known_hosts)
        };
        ParsedSign {
            key,
            kind: purpose.kind(),
            refusal: found.as_ref().err().copied().unwrap_or_default().into(),
            destination: found.ok(),
        }
    }
}
