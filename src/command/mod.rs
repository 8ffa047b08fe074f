//! What a command is: from the path in an exec to the facts that are judged. The supervisor uses
//! it on real execs, and `sessionctl` on an operator's questions.

mod again;
mod authentication;
pub mod binfmt;
pub mod caller;
mod environment;
pub mod examine;
pub mod grant;
pub mod images;
pub mod inheritance;
pub mod judge;
pub mod kinds;
pub mod lists;
pub mod lookup;
pub mod program;
pub mod route;
pub mod rulebook;
pub mod simulation;
mod stand_in;
pub mod sudo;
pub mod target;
pub mod variables;
