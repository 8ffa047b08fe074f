//! The arguments of TACACS+, which `tacacsrs.agent.v1` carries too.

/// A field's length, and the count of arguments, are one byte each.
pub const MAX_FIELD_BYTES: usize = 255;
pub const MAX_ARGUMENTS: usize = 255;

/// `name=value` when mandatory, `name*value` when not.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attribute {
    pub name: String,
    pub mandatory: bool,
    pub value: String,
}

impl Attribute {
    pub fn new(name: &str, value: impl ToString) -> Self {
        Self { name: name.into(), mandatory: true, value: value.to_string() }
    }

    /// What has no separator is taken as mandatory, and so is not passed over.
    pub fn parse(text: &str) -> Self {
        let (name, rest) = text.split_at(text.find(['=', '*']).unwrap_or(text.len()));
        Self {
            name: name.into(),
            mandatory: !rest.starts_with('*'),
            value: rest.get(1..).unwrap_or("").into(),
        }
    }
}

impl std::fmt::Display for Attribute {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}{}", self.name, if self.mandatory { '=' } else { '*' }, self.value)
    }
}
