//! Everything about a login that is decided before any process is forked.

use super::{launch::Launch, origin::LoginOrigin, settings::Settings};
use crate::{
    parser_process::ParserProcess,
    privilege::{Identity, Privilege},
};

pub struct LoginPlan {
    pub privilege: Privilege,
    pub origin: LoginOrigin,
    pub identity: Identity,
    pub settings: Settings,
    pub launch: Launch,
    /// The process that parses agent requests. It exists only if the session may have an agent.
    pub parser: Option<ParserProcess>,
    /// The process that follows transfers and guesses at passwords. It exists in a recorded login without a terminal.
    pub stream_parser: Option<ParserProcess>,
    pub verbose: bool,
}
