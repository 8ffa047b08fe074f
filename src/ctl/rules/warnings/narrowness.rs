//! Decides whether a rule is known to be narrow for one program. Whatever the table of programs
//! does not vouch for counts as a risk.

use super::{
    argument_forms::{self, ListedOption, Word},
    permission::{Permission, Risk, full_access, unknown},
    rule_queries::{Target, accepts, accepts_any},
    user_writable,
};
use base::text::sanitized;
use host::{
    paths::{self, PathWalk},
    programs::{self, Fact, FileAccess},
};
use policy::{
    CommandField, CommandRule, Rules,
    program_facts::{self, OptionEnd},
};

/// Whether the rule spells out one of `words`, which are separated by spaces.
fn has_any_of(form: &[Word], words: &str) -> bool {
    form.iter().filter_map(Word::literal).any(|word| programs::is_listed(words, word))
}

/// The worst risk of permitting `program` by this rule, or `None` if the rule is narrow.
pub fn risk(rule: &CommandRule, program: &[u8], target: Target, rules: &Rules) -> Option<Risk> {
    let permission =
        Permission { rules, rule, program, target, options: argument_forms::listed_options(rule) };
    // What sudo starts needs a rule of its own.
    if permission.has(Fact::Sudo) && !permission.has(Fact::Sudoedit) {
        return None;
    }
    let forms = argument_forms::forms(rule);
    if let Some(risk) = permission.known_danger(forms.as_deref().unwrap_or_default()) {
        return Some(risk);
    }
    let Some(forms) = forms else { return unknown("its regular expression cannot be examined") };
    let of_forms = forms.iter().filter_map(|form| permission.form_risk(form));
    of_forms.chain(permission.working_directory_risk()).min()
}

/// One form of the arguments, sorted by what the program takes each word for.
#[derive(Default)]
struct SortedWords<'a> {
    operands: Vec<&'a Word>,
    /// The names of the options that the rule spells out.
    option_names: Vec<&'a [u8]>,
    /// The first of those that is not known to be harmless.
    unknown_option: Option<&'a [u8]>,
    /// The values of such options, and the words that may have a value attached.
    unknown_values: Vec<&'a Word>,
    /// Whether the user can give an option that the rule does not spell out.
    has_free_option: bool,
}

impl Permission<'_> {
    fn known_danger(&self, forms: &[Vec<Word>]) -> Option<Risk> {
        let (rule, program) = (self.rule, self.program);
        let mut has_dangerous_lines = false;
        for fact in programs::facts(program) {
            match fact {
                Fact::RootShellWith(lines) if accepts_any(rule, program, lines) => {
                    return full_access(" with arguments that make it run what the user chooses");
                }
                Fact::RootShellWith(_) => has_dangerous_lines = true,
                Fact::ReadsAnyFileWith(lines) if accepts_any(rule, program, lines) => {
                    return full_access(" with an option that reads any file");
                }
                _ => {}
            }
        }
        let runs_commands = programs::is_interpreter(program) || programs::is_launcher(program);
        let begins_freely = |form: &Vec<Word>| {
            form.iter().find(|word| !word.prefix().starts_with(b"-")).is_some_and(Word::is_free)
        };
        let is_anything = |form: &Vec<Word>| form[..] == [Word::Many] && self.options.is_none();
        let walk = PathWalk::new(paths::from_bytes(program));
        let is_changeable = match walk.metadata() {
            // The target's own programs give the target nothing new.
            Some(_) if self.target == Target::Root => {
                walk.check_only_changeable_by(paths::is_root).is_err()
            }
            Some(file) if user_writable::is_writable(rule, file) => true,
            _ => user_writable::dir_above(rule, paths::from_bytes(program)).is_some(),
        };
        if is_changeable {
            full_access(", which others than root can change")
        } else if let Some(dir) = self.written_by_a_rule(program, true) {
            full_access(format!(", which a confined command can change in {}", dir.display()))
        } else if has_dangerous_lines {
            let installs = self.has(Fact::InstallsPackageFiles) && self.installs_any_file(forms);
            installs.then(|| Risk::FullAccess(" to install packages".into()))
        } else if self.has(Fact::Interactive) && !self.runs_one_statement(forms) {
            full_access(", which hands out a shell, or opens any file")
        } else if runs_commands && (accepts(rule, program, "") || forms.iter().any(begins_freely)) {
            full_access(", which hands out a shell")
        } else if self.has(Fact::AdminTool) && forms.iter().any(is_anything) {
            full_access(" with any arguments")
        } else {
            None
        }
    }

    fn runs_one_statement(&self, forms: &[Vec<Word>]) -> bool {
        programs::facts(self.program).any(|fact| {
            let Fact::RunsOneStatementWith(options) = fact else { return false };
            forms.iter().all(|form| has_any_of(form, options))
        })
    }

    /// The risk that remains even where the rule spells out every argument.
    fn input_risk(&self, form: &[Word]) -> Option<Risk> {
        let is_script = |word: &Word| !word.prefix().starts_with(b"-");
        if programs::is_interpreter(self.program)
            && (!form.iter().any(is_script) || has_any_of(form, "- -i -s"))
        {
            return full_access(", which hands out a shell");
        }
        let obeys_input = programs::facts(self.program).any(|fact| match fact {
            Fact::ObeysInputWith(words) => has_any_of(form, words),
            _ => fact == Fact::ObeysInput,
        });
        if obeys_input || has_any_of(form, "/dev/stdin /dev/fd/0 /proc/self/fd/0") {
            return unknown("it acts on what the user types");
        }
        let has_another_job = program_facts::harmless_options(self.program).next().is_some();
        if self.has(Fact::Launcher) && !has_another_job {
            return unknown("its job is to run another command");
        }
        None
    }

    /// Whether the rule installs packages by a wildcard, as `dpkg -i /srv/*.deb` does.
    fn installs_any_file(&self, forms: &[Vec<Word>]) -> bool {
        forms.iter().any(|form| {
            let names = self.sort(form).option_names;
            names.iter().any(|name| programs::is_listed("-i --install", name))
                && form.iter().any(|word| word.literal().is_none())
        })
    }

    fn working_directory_risk(&self) -> Option<Risk> {
        if self.has(Fact::TrustsWorkingDirectory) && !self.has_trusted_working_directory() {
            return unknown("it takes code from its working directory, which the user chooses");
        }
        None
    }

    fn sort<'w>(&'w self, form: &'w [Word]) -> SortedWords<'w> {
        let mut sorted = SortedWords::default();
        if let Some(options) = &self.options {
            for ListedOption { name, value } in options {
                sorted.option_names.push(name.as_bytes());
                let example = name.replace("[0-9]", "0");
                let is_harmless = match value {
                    Some(_) => {
                        program_facts::is_harmless_option(self.program, name.as_bytes(), true)
                    }
                    None => {
                        program_facts::read_harmless_options(self.program, example.as_bytes())
                            == Some(OptionEnd::Flag)
                    }
                };
                if !is_harmless {
                    sorted.has_free_option |= name.contains(['*', '?', '[']);
                    sorted.unknown_option.get_or_insert(name.as_bytes());
                    sorted.unknown_values.extend(value);
                }
            }
            sorted.operands.extend(form);
            return sorted;
        }
        let mut words = form.iter().peekable();
        while let Some(word) = words.next() {
            let end = || program_facts::read_harmless_options(self.program, word.prefix());
            match word {
                Word::Literal(name) if name.len() > 1 && name[0] == b'-' => {
                    sorted.option_names.push(name);
                    match end() {
                        Some(OptionEnd::NeedsValue) => {
                            _ = words.next_if(|next| **next != Word::Many)
                        }
                        Some(_) => {}
                        None => {
                            sorted.unknown_option.get_or_insert(name);
                            sorted.unknown_values.push(word);
                        }
                    }
                }
                // The wildcard is in the value, as in `--lines=*`.
                Word::Wildcard { prefix, .. }
                    if prefix.starts_with(b"-") && end() == Some(OptionEnd::AttachedValue) =>
                {
                    sorted.option_names.push(prefix)
                }
                Word::Many | Word::Wildcard { may_be_option: true, .. } => {
                    sorted.has_free_option = true;
                    sorted.operands.extend(word.is_free().then_some(word));
                }
                _ => sorted.operands.push(word),
            }
        }
        sorted
    }

    fn form_risk(&self, form: &[Word]) -> Option<Risk> {
        let first = form.first().and_then(Word::literal).unwrap_or_default();
        let is_harmless = |fact| match fact {
            Fact::VerbsForAnyArguments(verbs) if self.options.is_none() => {
                programs::is_listed(verbs, first)
            }
            _ => fact == Fact::Harmless,
        };
        if self.vouches(is_harmless) {
            return None;
        }
        let sorted = self.sort(form);
        let operands = self.without_pattern(&sorted);
        let opens_them = !self.vouches(|fact| fact == Fact::OnlyLooksUpPaths);
        let of_operands =
            operands.iter().filter(|_| opens_them).filter_map(|word| self.path_risk(word, true));
        let of_values = sorted.unknown_values.iter().filter_map(|word| self.path_risk(word, false));
        let worst = of_operands.chain(of_values).chain(self.input_risk(form)).min();
        worst.or_else(|| self.choice_risk(&sorted, operands))
    }

    /// The operands, without a first one that is a pattern or a setting.
    fn without_pattern<'w>(&self, sorted: &'w SortedWords<'w>) -> &'w [&'w Word] {
        let Some((first, rest)) = sorted.operands.split_first() else { return &[] };
        let gives_pattern = |options: &str, name: &[u8]| {
            options.split(' ').map(str::as_bytes).any(|option| match option {
                [b'-', letter] => !name.starts_with(b"--") && name.contains(letter),
                _ => name.starts_with(option),
            })
        };
        let is_no_file = programs::facts(self.program).any(|fact| match fact {
            Fact::FirstOperandIsPattern { unless } => {
                **first != Word::Many
                    && !sorted.has_free_option
                    && !sorted.option_names.iter().any(|name| gives_pattern(unless, name))
            }
            Fact::FirstOperandIsSetting => first.literal().is_some(),
            _ => false,
        });
        if is_no_file { rest } else { &sorted.operands }
    }

    /// The risk in what the user can choose. A line that the rule spells out in full has none.
    fn choice_risk(&self, sorted: &SortedWords, operands: &[&Word]) -> Option<Risk> {
        let is_fixed = |words: &[&Word]| words.iter().all(|word| word.literal().is_some());
        if sorted.has_free_option {
            return match self.rule.condition(CommandField::Args) {
                None => unknown("the user chooses its arguments"),
                Some(_) => unknown("a wildcard lets the user choose an option"),
            };
        }
        if is_fixed(&sorted.operands) && is_fixed(&sorted.unknown_values) {
            return None;
        }
        if let Some(option) = sorted.unknown_option {
            return unknown(format!(
                "the option {} is not known to be harmless",
                sanitized(option)
            ));
        }
        let literal = |at: usize| operands.get(at).and_then(|word| word.literal());
        let verb = literal(0).unwrap_or_default();
        let are_harmless = self.vouches(|fact| match fact {
            // `path_risk` has examined the files.
            Fact::Files(FileAccess::Reads) | Fact::Sudoedit => true,
            Fact::HarmlessOperands | Fact::OnlyLooksUpPaths => true,
            Fact::HarmlessOptions(_) => self.takes_files(),
            Fact::VerbsForAnyArguments(verbs) => programs::is_listed(verbs, verb),
            Fact::HarmlessVerbs(verbs) => verbs.iter().any(|verb| {
                verb.split(' ').enumerate().all(|(at, word)| literal(at) == Some(word.as_bytes()))
            }),
            Fact::VerbsForListedNames(verbs) => {
                programs::is_listed(verbs, verb) && !operands.iter().any(|word| word.is_free())
            }
            Fact::KeywordsWithValue(keywords) => {
                let is_keyword = |word| programs::is_listed(keywords, word);
                literal(0).is_some()
                    && operands.windows(2).all(|pair| match pair[1] {
                        Word::Literal(_) => true,
                        Word::Wildcard { .. } => pair[0].literal().is_some_and(is_keyword),
                        Word::Many => false,
                    })
            }
            _ => false,
        });
        if are_harmless { None } else { unknown("the user chooses some of its arguments") }
    }
}
