//! Fuzzes the patterns of rules in isolation. The `roles` target fuzzes whole rule files.

use super::{
    args::{ArgsPattern, Arguments, MatchMode},
    command_fields::CommandFacts,
    index::Index,
    matcher::{FieldKind, Matcher, Value},
    options::{OptionSpec, OptionsPattern},
    program_paths::LoadContext,
    request,
};
use host::procfs::parse;
use rpc::proto::{Exec, Login};

/// The input is a pattern and then arguments, each ended by a NUL.
pub fn pattern_and_args(input: &[u8]) -> Option<(String, Vec<Vec<u8>>)> {
    let mut args = parse::strings(input).into_iter();
    Some((String::from_utf8(args.next()?).ok()?, args.collect()))
}

/// The first byte chooses the field. Regexes are skipped, being a thousand times slower to build.
pub fn patterns(input: &[u8]) {
    let Some((field, rest)) = input.split_first() else { return };
    let Some((pattern, args)) = pattern_and_args(rest) else { return };
    if pattern.contains('~') {
        return;
    }
    let text = args.first().map_or(&[][..], Vec::as_slice);
    let kind = match field % 5 {
        0 => return match_args(&pattern, &args),
        1 => return match_options(&pattern, &args),
        2 => FieldKind::Text,
        3 => FieldKind::Address,
        _ => FieldKind::Destination,
    };
    for matcher in Matcher::parse(kind, &pattern, &mut LoadContext::default()).into_iter().flatten()
    {
        check(matcher, Value::one(text));
    }
}

pub fn match_args(pattern: &str, args: &[Vec<u8>]) {
    if let Ok(pattern) = ArgsPattern::parse(pattern) {
        check(Matcher::Args(pattern), Value::Args(Arguments::new(args, b"/d")));
    }
}

/// The pattern is a line for `args`, and then a line for each option.
fn match_options(pattern: &str, args: &[Vec<u8>]) {
    let mut lines = pattern.lines();
    let options = OptionsPattern {
        operands: lines.next().into_iter().flat_map(ArgsPattern::parse).collect(),
        specs: lines.flat_map(OptionSpec::parse).flatten().collect(),
        written: Vec::new(),
    };
    let args = Arguments { tool: b"tail", ..Arguments::new(args, b"/d") };
    assert!(options.mismatch_reason(&args).is_none() || !options.accepts(&args));
    check(Matcher::Options(options), Value::Args(args));
}

/// The index treats all fields alike, so `args` stands for any of them.
fn check(matcher: Matcher, value: Value) {
    if !matcher.matches(&value, MatchMode::Wide) {
        assert!(!matcher.matches(&value, MatchMode::Narrow), "what it permits, it does not deny");
        return;
    }
    let mut rules =
        request::parse("rules: [{match: {args: x}, action: deny}]").unwrap().policy.rules;
    rules[0].conditions[0].matchers = vec![matcher];
    let (login, exec) = (&Login::default(), &Exec::default());
    let facts = request::CommandRequest::of(login, exec).facts();
    let found = Index::new(&rules).first_match(&[CommandFacts { args: value, ..facts }], |_| true);
    assert!(found.is_some(), "the index hides a rule that matches");
}
