//! Reading the host's PAM configuration.

use super::root_files::RootPath;

pub const DIRECTORY: &str = "/etc/pam.d";
/// Packages install their service files here. A file in `DIRECTORY` takes precedence.
pub const VENDOR_DIRECTORY: &str = "/usr/lib/pam.d";
/// PAM uses this service's file for every service that has none.
pub const FALLBACK_SERVICE: &str = "other";
/// Bounds the work for a file that includes itself many times. Linux-PAM's own limit is 16.
const MAX_INCLUDED_FILES: usize = 64;

#[derive(Debug, Clone, PartialEq)]
pub struct PamLine {
    /// `auth`, `account`, `password` or `session`.
    pub kind: String,
    pub control: String,
    pub module: String,
    pub arguments: Vec<String>,
}

impl PamLine {
    pub fn is_for(&self, module: &str) -> bool {
        self.module.rsplit('/').next() == Some(module)
    }
}

/// The text of a service's own file, if it has one.
pub fn service_text(service: &str) -> Option<String> {
    let read = |dir| RootPath::fixed(dir).entry(service).read_text().ok();
    read(DIRECTORY).or_else(|| read(VENDOR_DIRECTORY))
}

/// The lines of a service in order, with all includes expanded.
pub fn stack(service: &str) -> Vec<PamLine> {
    let text = service_text(service).or_else(|| service_text(FALLBACK_SERVICE));
    let mut files_left = MAX_INCLUDED_FILES;
    expand(&text.unwrap_or_default(), &mut |name| {
        files_left = files_left.checked_sub(1)?;
        service_text(name.strip_prefix("/etc/pam.d/").unwrap_or(name))
    })
}

/// Whether a service lets users set variables through `~/.pam_environment`.
pub fn reads_user_environment(service: &str) -> bool {
    let reads_it = |line: &PamLine| {
        line.is_for("pam_env.so") && line.arguments.iter().any(|word| word == "user_readenv=1")
    };
    stack(service).iter().any(reads_it)
}

/// Parses a text without expanding its includes.
pub fn parse(text: &str) -> Vec<PamLine> {
    expand(text, &mut |_| None)
}

fn expand(text: &str, read: &mut dyn FnMut(&str) -> Option<String>) -> Vec<PamLine> {
    let mut lines = Vec::new();
    for line in text.replace("\\\n", " ").lines() {
        let mut included = |name: &str| read(name).map(|text| expand(&text, read));
        match &fields(line.split('#').next().unwrap_or_default())[..] {
            [first, name, ..] if first == "@include" => {
                lines.extend(included(name).unwrap_or_default())
            }
            [kind, control, module, arguments @ ..] => {
                let (kind, control) =
                    (kind.trim_start_matches('-').to_lowercase(), control.to_lowercase());
                if control == "include" || control == "substack" {
                    let theirs = included(module).unwrap_or_default();
                    lines.extend(theirs.into_iter().filter(|line| line.kind == kind));
                } else {
                    let (module, arguments) = (module.clone(), arguments.into());
                    lines.push(PamLine { kind, control, module, arguments });
                }
            }
            _ => {}
        }
    }
    lines
}

/// Splits at white space. Square brackets keep a field together, and `\]` stands for `]` in them.
fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut chars) = (Vec::new(), line.chars().peekable());
    while let Some(first) = chars.find(|c| !c.is_whitespace()) {
        let mut field = String::new();
        if first == '[' {
            while let Some(c) = chars.next().filter(|c| *c != ']') {
                field.push(chars.next_if(|next| c == '\\' && *next == ']').unwrap_or(c));
            }
        } else {
            field.push(first);
            field.extend(std::iter::from_fn(|| chars.next_if(|c| !c.is_whitespace())));
        }
        fields.push(field);
    }
    fields
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::for_seeds;

    #[test]
    fn included_files_stand_where_they_are_named() {
        let mut read = |name: &str| {
            (name == "common").then(|| "auth required a.so\naccount required b.so".to_owned())
        };
        let text = "# note\n-Session [success=ok default=die] /lib/x.so one \\\n [two \\] three] # note\n\
                    account include common\n@include common\n@include missing\nnonsense";
        let lines = expand(text, &mut read);
        let modules: Vec<&str> = lines.iter().map(|line| &*line.module).collect();
        assert_eq!(modules, ["/lib/x.so", "b.so", "a.so", "b.so"]);
        assert_eq!((&*lines[0].kind, &*lines[0].control), ("session", "success=ok default=die"));
        assert!(lines[0].is_for("x.so") && lines[0].arguments == ["one", "two ] three"]);
    }

    #[test]
    fn a_field_in_brackets_is_read_back_as_it_was() {
        for_seeds(|rng| {
            let field = |rng: &mut fastrand::Rng| -> String {
                (0..rng.usize(..6)).map(|_| ['a', ' ', ']', '[', 'é'][rng.usize(..5)]).collect()
            };
            let expected: Vec<String> = (0..rng.usize(..4)).map(|_| field(rng)).collect();
            let written = expected.iter().map(|field| format!("[{}]", field.replace(']', "\\]")));
            assert_eq!(fields(&written.collect::<Vec<_>>().join(" \t")), expected);
        });
    }
}
