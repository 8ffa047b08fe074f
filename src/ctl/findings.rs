//! The results that `check` and `doctor` report.

use base::error::{Error, Result};
use serde::Serialize;
use std::fmt::Display;

keywords! {
    Level {
        Ok = "ok",
        Note = "note",
        Warning = "warning",
        Error = "error",
    }
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    #[serde(flatten)]
    what: Error,
    remedy: Option<String>,
}

#[derive(Default)]
pub struct Findings(Vec<Finding>);

impl Findings {
    pub fn add(&mut self, level: Level, what: Error, remedy: Option<&str>) {
        self.0.push(Finding { level, what, remedy: remedy.map(base::text::sanitized) });
    }

    pub fn ok(&mut self, what: impl Display) {
        self.add(Level::Ok, Error::new(what), None);
    }

    pub fn warn(&mut self, what: impl Display, remedy: &str) {
        self.add(Level::Warning, Error::new(what), Some(remedy));
    }

    pub fn fail(&mut self, what: impl Display, remedy: &str) {
        self.add(Level::Error, Error::new(what), Some(remedy));
    }

    /// Returns the value, or else adds the error as a finding.
    pub fn take<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.add(Level::Error, error, None)).ok()
    }

    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!(self.0)
    }

    pub fn has(&self, what: &Error) -> bool {
        self.0.iter().any(|finding| finding.what == *what)
    }

    pub fn first_error(&self) -> Option<&Error> {
        self.0.iter().find(|finding| finding.level == Level::Error).map(|finding| &finding.what)
    }

    /// Prints all findings, and returns true if none is an error.
    pub fn report(&self, json: bool) -> bool {
        if json {
            super::output::print_json(&self.0);
        }
        for finding in self.0.iter().filter(|_| !json) {
            outln!("{:8}{}", finding.level.word(), finding.what);
            finding.remedy.iter().for_each(|remedy| outln!("        remedy: {remedy}"));
        }
        self.first_error().is_none()
    }
}
