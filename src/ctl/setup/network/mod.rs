//! `network = false`: `holder` enforces it, and `inspect` is for `check`, `doctor` and `status`.

pub mod holder;
pub mod inspect;
mod unix_services;
