//! One program as one rule permits it, and the risks that this can have.

use super::{argument_forms::ListedOption, rule_queries::Target};
use host::{
    paths::{self, naming},
    programs::{self, Fact},
};
use policy::{CommandRule, Rules};

/// Why a rule is not narrow. The worse kind comes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Risk {
    /// The user gets all the rights of the target. The text follows the program's name.
    FullAccess(String),
    /// The rule may be fine, but that is not known. The text is a clause that says why.
    Unknown(String),
}

pub fn full_access(why: impl Into<String>) -> Option<Risk> {
    Some(Risk::FullAccess(why.into()))
}

pub fn unknown(why: impl Into<String>) -> Option<Risk> {
    Some(Risk::Unknown(why.into()))
}

/// One program, as one rule permits it.
pub struct Permission<'a> {
    pub rules: &'a Rules,
    pub rule: &'a CommandRule,
    pub program: &'a [u8],
    pub target: Target<'a>,
    pub options: Option<Vec<ListedOption<'a>>>,
}

impl Permission<'_> {
    pub fn has(&self, fact: Fact) -> bool {
        programs::has(self.program, fact)
    }

    /// The facts that speak for the program. One in another directory may only share its name.
    pub fn vouches(&self, holds: impl Fn(Fact) -> bool) -> bool {
        naming::is_in_a_system_dir(paths::from_bytes(self.program))
            && programs::facts(self.program).any(holds)
    }
}
