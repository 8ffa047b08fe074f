//! What a command is: from the path in an exec to the facts that are judged. The supervisor uses
//! it on real execs, and `sessionctl` on an operator's questions.

mod again;
pub mod binfmt;
pub mod caller;
pub mod images;
pub mod kinds;
pub mod lineage;
pub mod lists;
pub mod lookup;
pub mod program;
pub mod rehearsal;
pub mod route;
pub mod rulebook;
mod stand_in;
pub mod sudo;
pub mod target;
pub mod variables;
