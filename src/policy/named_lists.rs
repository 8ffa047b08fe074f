//! Named lists. `$NAME` stands for a list's values wherever a list of values can stand.

use super::yaml::Node;
use base::{error::Result, text::suggestion};
use std::collections::BTreeMap;

const MAX_DEPTH: usize = 8;
const MAX_VALUES: usize = 10_000;

#[derive(Default)]
pub struct NamedLists(pub BTreeMap<String, Node>);

pub fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
}

impl NamedLists {
    /// The values of `node`, with each `$NAME` replaced by that list's values.
    pub fn expand(&self, node: &Node) -> Result<Vec<Node>> {
        let (mut values, mut names) = (Vec::new(), 0);
        self.add(node, &mut Vec::new(), &mut values, &mut names)?;
        Ok(values)
    }

    fn add<'a>(
        &'a self,
        node: &'a Node,
        list_stack: &mut Vec<&'a str>,
        values: &mut Vec<Node>,
        names: &mut usize,
    ) -> Result<()> {
        for item in node.one_or_many() {
            let name = item.text()?.strip_prefix('$').filter(|name| is_name(name));
            // Empty lists add no values, so the names are limited too.
            *names += usize::from(name.is_some());
            if (name.is_none() && values.len() == MAX_VALUES) || *names > MAX_VALUES * MAX_DEPTH {
                return Err(item
                    .error(format!("with its lists, a field has more than {MAX_VALUES} values")));
            }
            let Some(name) = name else {
                values.push(item.clone());
                continue;
            };
            let Some(list) = self.0.get(name) else {
                let known: Vec<&str> = self.0.keys().map(String::as_str).collect();
                let hint = if known.is_empty() {
                    "write \\$ for the character itself".into()
                } else {
                    suggestion(name, &known)
                };
                return Err(item.error(format!("there is no list named `{name}`; {hint}")));
            };
            if list_stack.contains(&name) {
                return Err(item.error(format!(
                    "lists name each other in a circle: {} -> {name}",
                    list_stack.join(" -> ")
                )));
            }
            if list_stack.len() == MAX_DEPTH {
                return Err(item.error(format!("lists are nested more than {MAX_DEPTH} deep")));
            }
            list_stack.push(name);
            self.add(list, list_stack, values, names)?;
            list_stack.pop();
        }
        Ok(())
    }
}
