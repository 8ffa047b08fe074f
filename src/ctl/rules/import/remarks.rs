//! What `sessionctl import` says about the lines that it converts.

use super::sudoers::Place;
use base::error::Error;
use serde::Serialize;
use std::{collections::BTreeMap, fmt::Display};

keywords! {
    RemarkKind {
        Stricter = "stricter",
        Wider = "wider",
        LeftOut = "left out",
        Root = "root",
        Risk = "risk",
        Confine = "confine",
        Note = "note",
    }
}

#[derive(Serialize, PartialEq)]
pub struct Remark {
    pub kind: RemarkKind,
    #[serde(flatten)]
    pub what: Error,
}

/// The remarks by their file and line. In JSON, the number of an entry stands for its line.
#[derive(Default)]
pub struct Remarks(BTreeMap<(Option<String>, Option<usize>), Vec<Remark>>);

/// Adds remarks about one line.
pub struct LineRemarks<'a> {
    all: &'a mut Remarks,
    place: &'a Place,
}

impl Remarks {
    pub fn about<'a>(&'a mut self, place: &'a Place) -> LineRemarks<'a> {
        LineRemarks { all: self, place }
    }

    pub fn at(&self, place: &Place) -> &[Remark] {
        self.0.get(&(place.file.clone(), place.line)).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self) -> impl Iterator<Item = &Remark> {
        self.0.values().flatten()
    }
}

impl LineRemarks<'_> {
    /// Adds `item` to the line's remark that begins with `lead`, so that like remarks become one.
    pub fn add_to_list(&mut self, kind: RemarkKind, lead: &str, item: &str) {
        let item = Error::new(format!("`{item}`")).message;
        let known = self.all.0.entry((self.place.file.clone(), self.place.line)).or_default();
        match known.iter_mut().find(|remark| remark.what.message.starts_with(lead)) {
            Some(remark) if remark.what.message.contains(&item) => {}
            Some(remark) => remark.what.message += &format!(", {item}"),
            None => self.add(kind, format!("{lead}: {item}")),
        }
    }

    pub fn add(&mut self, kind: RemarkKind, message: impl Display) {
        let Place { file, line, .. } = self.place.clone();
        let remark =
            Remark { kind, what: Error { file: file.clone(), line, ..Error::new(message) } };
        let known = self.all.0.entry((file, line)).or_default();
        if !known.contains(&remark) {
            known.push(remark);
        }
    }
}
