//! Everything about a login that is decided before any process is forked.

use super::{launch::Launch, origin::LoginOrigin, settings::Settings};
use crate::wrapper::{
    agent::ParserProcess,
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
    pub verbose: bool,
}
