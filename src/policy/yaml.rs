//! Parses YAML into a tree of strings with line numbers. No scalar is implicitly converted to a
//! number or a boolean, and nothing in the file is silently dropped.

use base::{
    error::{Error, Result},
    text::suggestion,
};
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};
use std::{collections::HashMap, path::Path, rc::Rc, sync::Arc};

const MAX_DEPTH: usize = 16;
const MAX_NODES: usize = 2_000_000;
const MAX_TEXT_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub struct Node {
    pub line: usize,
    /// The included file that has this node, or `None` for the top-level file.
    pub file: Option<Arc<Path>>,
    value: Rc<NodeValue>,
    /// The number of nodes in this subtree with aliases expanded, as callers will traverse it.
    size: usize,
    /// The length of the text in those nodes.
    bytes: usize,
}

enum NodeValue {
    Empty,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

struct TreeBuilder<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Node>,
    file: Option<Arc<Path>>,
}

/// The document in `text`, if there is one.
pub fn parse(text: &str, file: Option<Arc<Path>>) -> Result<Option<Node>> {
    let mut builder =
        TreeBuilder { text, parser: Parser::new_from_str(text), anchors: HashMap::new(), file };
    let mut document = None;
    loop {
        match builder.event()? {
            (Event::StreamEnd, _) => return Ok(document),
            (Event::DocumentStart(_), line) => match builder.node(0)? {
                Some(node) if node.is_empty() => {}
                Some(_) if document.is_some() => {
                    return Err(error!("a second document; remove the `---`").at_line(line));
                }
                node => document = node,
            },
            _ => {}
        }
    }
}

impl<'a> TreeBuilder<'a> {
    fn event(&mut self) -> Result<(Event<'a>, usize)> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, span.start.line())),
            Some(Err(failure)) => {
                let hint = if self.text.chars().nth(failure.marker().index()) == Some('*') {
                    "; put quotes around a value that begins with `*`"
                } else {
                    ""
                };
                Err(error!("not valid YAML: {}{hint}", failure.info())
                    .at_line(failure.marker().line()))
            }
            None => Ok((Event::StreamEnd, 0)),
        }
    }

    /// The next node, or `None` at the end of the enclosing one.
    fn node(&mut self, depth: usize) -> Result<Option<Node>> {
        let (event, line) = self.event()?;
        let failure = |message: &str| Err(Error::new(message).at_line(line));
        let (mut size, mut bytes) = (1, 0);
        let mut children = |builder: &mut Self| {
            let mut nodes = Vec::new();
            while let Some(node) = builder.node(depth + 1)? {
                size += node.size;
                if size > MAX_NODES {
                    return Err(error!("more than {MAX_NODES} values").at_line(node.line));
                }
                bytes += node.bytes;
                if bytes > MAX_TEXT_BYTES {
                    let limit = MAX_TEXT_BYTES >> 20;
                    let error =
                        error!("with its aliases written out, the text is over {limit} MiB");
                    return Err(error.at_line(node.line));
                }
                nodes.push(node);
            }
            Ok(nodes)
        };
        let (value, anchor) = match event {
            _ if depth > MAX_DEPTH => return failure("nested too deeply"),
            Event::Scalar(.., Some(_))
            | Event::SequenceStart(_, Some(_))
            | Event::MappingStart(_, Some(_)) => {
                return failure("`!` begins a YAML tag; rules have no tags and no negation");
            }
            Event::Alias(anchor) => {
                return self
                    .anchors
                    .get(&anchor)
                    .map_or_else(|| failure("an alias of itself"), |node| Ok(Some(node.clone())));
            }
            Event::Scalar(text, ScalarStyle::Plain, anchor, _)
                if matches!(&*text, "" | "~" | "null") =>
            {
                (NodeValue::Empty, anchor)
            }
            Event::Scalar(text, _, anchor, _) => (NodeValue::Text(text.trim().into()), anchor),
            Event::SequenceStart(anchor, _) => (NodeValue::List(children(self)?), anchor),
            Event::MappingStart(anchor, _) => {
                let mut nodes = children(self)?.into_iter();
                let pairs = std::iter::from_fn(|| Some((nodes.next()?, nodes.next()?)));
                (NodeValue::Map(pairs.collect()), anchor)
            }
            _ => return Ok(None),
        };
        if let NodeValue::Text(text) = &value {
            bytes = text.len();
        }
        let node = Node { line, file: self.file.clone(), value: Rc::new(value), size, bytes };
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(Some(node))
    }
}

/// `text` as a value, in quotes only where YAML needs them.
pub fn scalar(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-+=$".contains(c);
    if text.chars().all(is_plain) && !matches!(text, "" | "-" | "null") && !text.starts_with("---")
    {
        return text.into();
    }
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            ' '..='~' => quoted.push(c),
            _ if c.is_alphanumeric() => quoted.push(c),
            _ => quoted += &format!("\\U{:08x}", u32::from(c)),
        }
    }
    quoted + "\""
}

impl Node {
    pub fn is_empty(&self) -> bool {
        matches!(*self.value, NodeValue::Empty)
    }

    pub fn error(&self, message: impl std::fmt::Display) -> Error {
        self.locate(Error::new(message))
    }

    pub fn locate(&self, error: Error) -> Error {
        match &self.file {
            Some(file) => error.at_line(self.line).in_file(file),
            None => error.at_line(self.line),
        }
    }

    pub fn is_list(&self) -> bool {
        matches!(*self.value, NodeValue::List(_))
    }

    /// The value under `key`, in any letter case, if this is a map that has it.
    pub fn get(&self, key: &str) -> Option<&Node> {
        let NodeValue::Map(pairs) = &*self.value else { return None };
        let is_key = |name: &Node| name.text().is_ok_and(|name| name.eq_ignore_ascii_case(key));
        pairs.iter().find(|(name, _)| is_key(name)).map(|(_, value)| value)
    }

    /// Formats the node on one line, in a form that parses to the same value.
    pub fn to_flow(&self) -> String {
        match &*self.value {
            NodeValue::Empty => "null".into(),
            NodeValue::Text(text) => scalar(text),
            NodeValue::List(items) => {
                format!("[{}]", items.iter().map(Self::to_flow).collect::<Vec<_>>().join(", "))
            }
            NodeValue::Map(pairs) => {
                let pairs = pairs
                    .iter()
                    .map(|(key, value)| format!("{}: {}", key.to_flow(), value.to_flow()));
                format!("{{ {} }}", pairs.collect::<Vec<_>>().join(", "))
            }
        }
    }

    pub fn text(&self) -> Result<&str> {
        match &*self.value {
            NodeValue::Text(text) => Ok(text),
            NodeValue::Empty => Err(self.error("a value is missing")),
            _ => Err(self
                .error("expected a single value; put quotes around one that has `[`, `{` or `: `")),
        }
    }

    /// Parses the node's text with `parse`, and gives any error this node's line.
    pub fn read<T>(&self, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        parse(self.text()?).map_err(|error| self.locate(error))
    }

    pub fn list(&self) -> Result<&[Node]> {
        match &*self.value {
            NodeValue::List(items) => Ok(items),
            NodeValue::Empty => Ok(&[]),
            _ => Err(self.error("expected a list, each item beginning with `- `")),
        }
    }

    /// The items of a list, or else the node as the only one.
    pub fn one_or_many(&self) -> &[Node] {
        match &*self.value {
            NodeValue::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// The entries of a map with arbitrary keys.
    pub fn entries(&self) -> Result<Vec<(&str, &Node)>> {
        self.keyed(|key| key.text())
    }

    /// The entries of a map whose keys must be among `known`, in any letter case.
    pub fn fields(&self, known: &[&'static str]) -> Result<Vec<(&'static str, &Node)>> {
        self.keyed(|key| {
            let word = key.text()?;
            let found = known.iter().find(|name| name.eq_ignore_ascii_case(word)).copied();
            found.ok_or_else(|| {
                key.error(format!("unknown key `{word}`; {}", suggestion(word, known)))
            })
        })
    }

    fn keyed<'a, 'k>(
        &'a self,
        name: impl Fn(&'a Node) -> Result<&'k str>,
    ) -> Result<Vec<(&'k str, &'a Node)>> {
        let pairs = match &*self.value {
            NodeValue::Map(pairs) => &pairs[..],
            NodeValue::Empty => &[],
            _ => return Err(self.error("expected `key: value` pairs")),
        };
        let mut seen = std::collections::HashSet::new();
        let entry = |(key, value): &'a (Node, Node)| match name(key)? {
            name if seen.insert(name) => Ok((name, value)),
            name => {
                Err(key
                    .error(format!("`{name}` is given twice; is a `- ` missing, or a list meant?")))
            }
        };
        pairs.iter().map(entry).collect()
    }
}
