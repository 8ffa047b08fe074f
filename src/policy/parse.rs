//! Parses the text of a command rule or an agent rule into a [`Rule`].

use super::{
    approval, confine,
    engine::Policy,
    env_pattern::{EnvPattern, NamedVariable},
    glob::Glob,
    matcher::{FieldKind, Matcher},
    named_lists::NamedLists,
    options::{OptionSpec, OptionsPattern},
    pattern::{TextPattern, refuse_typography},
    program_paths::{self, LoadContext, ProgramNaming},
    rule::{Action, Condition, Field, Rule},
    size_limits::PatternSizes,
    starts::{MAX_LISTED, Starts},
    yaml::{self, Node},
};
use base::{
    error::{Context, Result},
    text::suggestion,
    values::FormatVersion1,
};
use rpc::proto::{Confinement, inherited_delegation};

/// The fields, actions and keys that one kind of rule file accepts.
pub struct Schema<F: 'static> {
    pub fields: &'static [F],
    pub actions: &'static [Action],
    pub default_action: Action,
    /// The top-level keys other than `version`, `default_action` and `rules`.
    pub further_keys: &'static [&'static str],
    /// The keys under `match` that this version lacks and the next one has.
    pub version_2_fields: &'static [&'static str],
}

/// Parses YAML. An empty file is an error, since an editor truncates a file before writing it.
pub fn document(text: &str, file: Option<std::sync::Arc<std::path::Path>>) -> Result<Node> {
    yaml::parse(text, file)?.ok_or_else(|| error!("no rules and no default_action in it"))
}

/// Parses a version 1 file. Each of the schema's `further_keys` is passed to `further`.
pub fn policy<F: Field>(
    text: &str,
    schema: &Schema<F>,
    context: LoadContext,
    further: impl FnMut(&str, &Node) -> Result<()>,
) -> Result<Policy<F>> {
    let mut parser = RuleParser { context, ..RuleParser::new(schema, None) };
    let default_action = parser.version_1(&document(text, None)?, further)?;
    Ok(Policy::new(parser.rules, default_action, parser.context))
}

pub struct RuleParser<'a, F: 'static> {
    schema: &'a Schema<F>,
    /// The named lists. `None` in version 1, which has none.
    lists: Option<&'a NamedLists>,
    pub rules: Vec<Rule<F>>,
    pub context: LoadContext,
    sizes: PatternSizes,
}

impl<'a, F: Field> RuleParser<'a, F> {
    pub fn new(schema: &'a Schema<F>, lists: Option<&'a NamedLists>) -> Self {
        let (rules, context, sizes) = Default::default();
        Self { schema, lists, rules, context, sizes }
    }

    /// Parses a version 1 file, and returns its default action.
    pub fn version_1(
        &mut self,
        root: &Node,
        mut further: impl FnMut(&str, &Node) -> Result<()>,
    ) -> Result<Action> {
        let mut default_action = self.schema.default_action;
        for (key, node) in root
            .fields(&[&["version", "default_action", "rules"], self.schema.further_keys].concat())?
        {
            match key {
                "version" => {
                    node.read(|text| {
                        FormatVersion1::try_from(text.parse::<i64>().context("version")?)
                    })?;
                }
                "default_action" => default_action = self.action(node)?,
                "rules" => self.add_rules(node)?,
                _ => further(key, node)?,
            }
        }
        Ok(default_action)
    }

    pub fn action(&self, node: &Node) -> Result<Action> {
        let words: Vec<&str> = self.schema.actions.iter().map(|action| action.word()).collect();
        node.read(|text| {
            let action = text.parse().ok().filter(|action| self.schema.actions.contains(action));
            action.ok_or_else(|| error!("unknown action `{text}`; {}", suggestion(text, &words)))
        })
    }

    pub fn add_rules(&mut self, list: &Node) -> Result<()> {
        for node in list.list()? {
            let rule = self.rule(node)?;
            self.rules.push(rule);
        }
        Ok(())
    }

    fn rule(&mut self, rule: &Node) -> Result<Rule<F>> {
        let keys = [
            "name",
            "match",
            "action",
            "message",
            "starts",
            "starts_as",
            "confine",
            "approvers",
            "notify",
        ];
        let mut known = self.schema.fields.iter().map(F::key);
        if let Some((key, node)) = known.find_map(|key| Some((key, rule.get(key)?))) {
            return Err(node.error(format!("unknown key `{key}`; it belongs under `match`")));
        }
        rule.fields(if self.args_field().is_some() { &keys } else { &keys[..4] })?;
        let action = rule.get("action").ok_or_else(|| rule.error("the rule has no `action`"))?;
        let approvers = match self.args_field() {
            Some(_) => approval::parse_approvers(rule, action, self.lists)?,
            None => Vec::new(),
        };
        let action = if approvers.is_empty() { self.action(action)? } else { Action::Allow };
        let text = |key| rule.get(key).map(|node| node.text().map(String::from)).transpose();
        let conditions = match rule.get("match") {
            Some(fields) => self.conditions(fields, action)?,
            None => Vec::new(),
        };
        let except = rule.get("match").and_then(|fields| fields.get("except"));
        let exceptions = except.map(|node| self.exceptions(node, action)).transpose()?;
        let parsed = Rule {
            name: text("name")?.unwrap_or_else(|| {
                match rule.file.as_ref().and_then(|file| file.file_name()) {
                    Some(file) => format!("{} line {}", file.display(), rule.line),
                    None => format!("line {}", rule.line),
                }
            }),
            file: rule.file.clone(),
            line: rule.line,
            position: self.rules.len(),
            conditions,
            exceptions: exceptions.unwrap_or_default(),
            action,
            message: text("message")?,
            starts: self.starts(rule, action)?,
            confine: rule.get("confine").map(|node| self.confine(node, action)).transpose()?,
            approvers,
            notifies: rule.get("notify").map_or(Ok(false), |node| self.notify(node))?,
            is_additive: false,
        };
        if parsed.needs_approval() && parsed.is_about_login() {
            return Err(rule.error("only a command can need approval, and not a login"));
        }
        if parsed.confine.is_some() && parsed.is_about_login() {
            return Err(rule.error("a login cannot be confined; see `writable_dirs` for that"));
        }
        Ok(parsed)
    }

    fn confine(&self, node: &Node, action: Action) -> Result<Confinement> {
        confine::parse(node, self.require_allow_rule("confine", node, action)?)
    }

    fn notify(&self, node: &Node) -> Result<bool> {
        self.require_allow_rule("notify", node, Action::Allow)?;
        node.read(crate::pattern::parse_flag)
    }

    /// The `args` field. Only command rules have it, and with it the keys for commands.
    fn args_field(&self) -> Option<&'a F> {
        self.schema.fields.iter().find(|field| field.kind(Action::Allow) == FieldKind::Args)
    }

    /// Fails unless this is an allow rule of version 2, and returns that file's named lists.
    fn require_allow_rule(&self, key: &str, node: &Node, action: Action) -> Result<&NamedLists> {
        match (self.lists, action) {
            (None, _) => {
                Err(node.error(format!("`{key}` needs `version: 2`; see `sessionctl migrate`")))
            }
            (Some(lists), Action::Allow) => Ok(lists),
            _ => Err(node.error(format!("`{key}` belongs in a rule that allows"))),
        }
    }

    fn starts(&mut self, rule: &Node, action: Action) -> Result<Option<Starts>> {
        let Some(node) = rule.get("starts") else {
            return rule
                .get("starts_as")
                .map_or(Ok(None), |node| Err(node.error("`starts_as` needs `starts`")));
        };
        self.require_allow_rule("starts", node, action)?;
        let mut starts = Starts {
            what: inherited_delegation::Starts::Listed,
            commands: Vec::new(),
            written: String::new(),
            also_as: Vec::new(),
        };
        let word = node.text().unwrap_or_default().to_lowercase();
        match &*word {
            "nothing" => starts.what = inherited_delegation::Starts::Nothing,
            "anything" => starts.what = inherited_delegation::Starts::Anything,
            _ if !node.is_list() && !word.starts_with('$') => {
                return Err(
                    node.error("`starts` is `nothing`, `anything`, or a list such as [grep, gzip]")
                );
            }
            _ => {
                let programs = self.values("starts", node)?;
                if programs.len() > MAX_LISTED {
                    return Err(node.error(format!(
                        "`starts` has more than {MAX_LISTED} programs; use a glob"
                    )));
                }
                starts.written =
                    programs.iter().map(Node::text).collect::<Result<Vec<_>>>()?.join(", ");
                for program in programs {
                    let globs = program.read(|text| {
                        if text.starts_with('~') || ["nothing", "anything"].contains(&&*text.to_lowercase()) {
                            bail!("`{text}` cannot stand in this list, which holds names, paths and globs");
                        }
                        refuse_typography(text)?;
                        program_paths::globs(text, ProgramNaming::Identity, &mut self.context)
                    })?;
                    starts.commands.extend(globs.iter().map(Glob::to_pattern));
                }
            }
        }
        self.locate_warnings(node);
        if let Some(users) = rule.get("starts_as") {
            for user in self.values("starts_as", users)? {
                starts.also_as.push(user.read(Glob::parse)?.to_pattern());
            }
        }
        Ok(Some(starts))
    }

    /// The values of a field, of which there is at least one.
    fn values(&mut self, field: &str, node: &Node) -> Result<Vec<Node>> {
        let values = match self.lists {
            Some(lists) => lists.expand(node)?,
            None => node.one_or_many().into(),
        };
        if values.is_empty() {
            return Err(node.error(format!("`{field}` is an empty list, which nothing matches")));
        }
        for value in &values {
            self.sizes.add(value.text()?).map_err(|error| node.locate(error))?;
        }
        Ok(values)
    }

    fn conditions(&mut self, fields: &Node, action: Action) -> Result<Vec<Condition<F>>> {
        let known = self.schema.fields;
        let mut keys = Vec::from_iter(known.iter().map(F::key));
        keys.extend(self.args_field().map(|_| "options"));
        keys.extend(self.lists.map(|_| "except"));
        let mut later_keys = self.schema.version_2_fields.iter();
        if let Some((key, node)) = later_keys.find_map(|key| Some((key, fields.get(key)?))) {
            return Err(node.error(format!("`{key}` needs `version: 2`; see `sessionctl migrate`")));
        }
        let mut conditions = Vec::new();
        for (key, node) in fields.fields(&keys)? {
            let Some(field) = known.iter().find(|field| field.key() == key) else { continue };
            match field.kind(action) {
                FieldKind::Variable | FieldKind::Environment if node.is_empty() => {
                    return Err(node.error("a value is missing"));
                }
                FieldKind::Variable => {
                    for (name, node) in node.entries()? {
                        conditions.push(self.condition(field.for_variable(name), node, action)?);
                    }
                }
                FieldKind::Environment => conditions.push(self.environment(field.clone(), node)?),
                _ => conditions.push(self.condition(field.clone(), node, action)?),
            }
        }
        if let Some((node, field)) = fields.get("options").zip(self.args_field()) {
            self.require_allow_rule("options", node, action)?;
            // The options and `args` become one condition.
            let args = conditions.extract_if(.., |condition| condition.field == *field).next();
            let (operands, values, written) =
                args.map(|args| (args.matchers, args.values, args.written)).unwrap_or_default();
            let matchers = vec![Matcher::Options(self.options(node, &operands)?)];
            conditions.push(Condition { field: field.clone(), matchers, values, written });
        }
        Ok(conditions)
    }

    fn exceptions(&mut self, except: &Node, action: Action) -> Result<Vec<Condition<F>>> {
        let mut unsuited = ["env", "options", "except"].into_iter();
        if let Some((key, node)) = unsuited.find_map(|key| Some((key, except.get(key)?))) {
            return Err(node.error(format!("`{key}` cannot stand under `except`")));
        }
        if except.is_empty() {
            return Err(except.error("a value is missing"));
        }
        self.conditions(except, if action == Action::Allow { Action::Deny } else { Action::Allow })
    }

    fn options(&mut self, node: &Node, operands: &[Matcher]) -> Result<OptionsPattern> {
        let (mut specs, mut written) = (Vec::new(), Vec::new());
        if !(node.is_list() && node.one_or_many().is_empty()) {
            for spec in self.values("options", node)? {
                written.push(spec.text()?.to_owned());
                specs.extend(
                    spec.read(|text| {
                        refuse_typography(text).and_then(|()| OptionSpec::parse(text))
                    })?,
                );
            }
        }
        let operands = operands.iter().flat_map(Matcher::args_patterns).cloned().collect();
        Ok(OptionsPattern { specs, operands, written })
    }

    /// Parses `env`: names with their values, or only names, which then take any value.
    pub fn variables(&mut self, node: &Node) -> Result<Vec<NamedVariable>> {
        let mut variables = Vec::new();
        if node.is_list() || node.text().is_ok() {
            for name in self.values("env", node)? {
                if name.text()?.contains(['=', ' ', ',', '~']) {
                    return Err(name.error("write `env` as [A, B], or as { A: VALUE, B: VALUE }"));
                }
                variables
                    .push((name.read(Glob::parse)?, vec![TextPattern::Glob(Glob::anything())]));
            }
            return Ok(variables);
        }
        let parse = |value: &Node| {
            value.read(|text| refuse_typography(text).and_then(|()| TextPattern::parse(text)))
        };
        for (name, values) in node.entries()? {
            if name.contains('=') {
                return Err(values.error(format!("`{name}` is no name; write NAME: \"VALUE\"")));
            }
            let glob = Glob::parse(name).map_err(|error| values.locate(error))?;
            variables
                .push((glob, self.values(name, values)?.iter().map(parse).collect::<Result<_>>()?));
        }
        Ok(variables)
    }

    fn environment(&mut self, field: F, node: &Node) -> Result<Condition<F>> {
        let pattern = EnvPattern { variables: self.variables(node)?, ..EnvPattern::default() };
        Ok(Condition {
            field,
            matchers: vec![Matcher::Variables(pattern)],
            values: Vec::new(),
            written: node.to_flow(),
        })
    }

    fn condition(&mut self, field: F, node: &Node, action: Action) -> Result<Condition<F>> {
        let (mut matchers, mut values) = (Vec::new(), Vec::new());
        for value in self.values(field.key(), node)? {
            matchers.extend(value.read(|text| field.parse(action, text, &mut self.context))?);
            values.push(value.text()?.to_owned());
        }
        self.locate_warnings(node);
        Ok(Condition { field, matchers, written: format!("`{}`", values.join("` or `")), values })
    }

    fn locate_warnings(&mut self, node: &Node) {
        for warning in self.context.warnings.iter_mut().rev().take_while(|new| new.line.is_none()) {
            *warning = node.locate(warning.clone());
        }
    }
}
