//! Fuzzing the patterns of rules, without a file around them. The `roles` target has the files.

use super::{
    args::Arguments,
    engine::{Action, Condition, Facts, MatchMode, Rule, Value},
    index::Index,
    matcher::{Kind, LoadContext, Matcher},
    options::{OptionSpec, OptionsPattern},
};
use crate::host::procfs::parse;

/// The input is a pattern and then arguments, each ended by a NUL.
pub fn pattern_and_args(input: &[u8]) -> Option<(String, Vec<Vec<u8>>)> {
    let mut args = parse::strings(input).into_iter();
    Some((String::from_utf8(args.next()?).ok()?, args.collect()))
}

/// The first byte chooses the field. Globs only: compiling a regex takes as long as a thousand.
pub fn patterns(input: &[u8]) {
    let Some((field, rest)) = input.split_first() else { return };
    let Some((pattern, args)) = pattern_and_args(rest) else { return };
    if pattern.contains('~') {
        return;
    }
    let text = args.first().map_or(&[][..], Vec::as_slice);
    let (kind, value) = match field % 5 {
        0 => return match_args(&pattern, &args),
        1 => return match_options(&pattern, &args),
        2 => (Kind::Text, Value::one(text)),
        3 => (Kind::Address, Value::one(text)),
        _ => (Kind::Destination, Value::one(text)),
    };
    if let Ok(matcher) = Matcher::parse(kind, &pattern, &mut LoadContext::default()) {
        check("user", matcher, value);
    }
}

pub fn match_args(pattern: &str, args: &[Vec<u8>]) {
    if let Ok(matcher) = Matcher::parse(Kind::Args, pattern, &mut LoadContext::default()) {
        check("args", matcher, Value::Args(Arguments::new(args, b"/d")));
    }
}

/// The pattern is a line for `args`, and then a line for each option.
fn match_options(pattern: &str, args: &[Vec<u8>]) {
    let mut lines = pattern.lines();
    let operands =
        lines.next().map(|line| Matcher::parse(Kind::Args, line, &mut LoadContext::default()));
    let options = OptionsPattern {
        operands: operands.into_iter().flatten().collect(),
        specs: lines.flat_map(OptionSpec::parse).flatten().collect(),
        written: Vec::new(),
    };
    let args = Arguments { tool: b"tail", ..Arguments::new(args, b"/d") };
    assert!(options.mismatch_reason(&args).is_none() || !options.accepts(&args));
    check("args", Matcher::Options(options), Value::Args(args));
}

fn check(field: &'static str, matcher: Matcher, value: Value) {
    if !matcher.accepts(&value, MatchMode::Wide) {
        assert!(!matcher.accepts(&value, MatchMode::Narrow), "what it permits, it does not deny");
        return;
    }
    let rule = Rule {
        name: String::new(),
        file: None,
        line: 1,
        position: 0,
        conditions: vec![Condition {
            field: field.into(),
            matchers: vec![matcher],
            written: String::new(),
        }],
        action: Action::Deny,
        message: None,
        starts: None,
    };
    let mut facts = Facts::default();
    facts.set(field, value);
    let found = Index::new(&[rule]).first_match(&[facts], |_| true);
    assert!(found.is_some(), "the index hides a rule that matches");
}
