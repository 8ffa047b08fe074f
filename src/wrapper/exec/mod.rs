//! The exec path: filter, read, resolve, decide, verify. [`Pipeline::handle`] tells the story.

mod attempt;
mod decide;
mod exits;
mod foresight;
pub mod notice;
mod pipeline;
mod read;
mod repeats;
mod restart;
pub mod verify;
mod workers;

pub use pipeline::{Pipeline, Rules};
