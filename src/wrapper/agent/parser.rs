//! The process that parses what a user sends to the agent socket.

use crate::{
    signing::parser::{ParseReply, ParseRequest, ParsedRequest},
    wrapper::parser_process::ParserProcess,
};

pub struct AgentParser(pub ParserProcess);

impl AgentParser {
    /// `Ok(None)` for a malformed request.
    pub fn read(&self, request: &ParseRequest) -> std::io::Result<Option<ParsedRequest>> {
        self.0.ask(request).map(|reply: ParseReply| reply.reading)
    }
}
