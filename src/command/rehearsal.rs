//! A command line, followed through `sudo`, `env` and `#!` as a login would run it, without
//! running anything. `sessionctl explain` and a rule file's tests go by this.

use super::{
    caller::Caller,
    kinds::{self, ShellInput},
    lineage::{Lineage, Origin},
    lists::Lists,
    program::Program,
    route::Traits,
    sudo::Invocation,
    target::Fault,
};
use crate::{
    base::{
        error::{Context, Result},
        text::{shown, to_utf8},
    },
    host::{
        accounts,
        paths::{self, Walk, naming::SYSTEM_DIRS},
    },
    policy::{
        Rule, Rules,
        command::{Judgement, Subject},
        examples::shell_words,
    },
    rpc::{
        Source,
        proto::{Cover, Exec, Login, Verdict},
    },
    sys::credentials::Credentials,
};
use nix::{errno::Errno, unistd::Pid};
use std::path::{Path, PathBuf};

const MAX_STEPS: usize = 16;
/// Stands for a user whom the host does not know.
pub const STRANGER: u32 = u32::MAX - 1;

/// Launchers whose command can be found: the options that take a value, and the operands before it.
const LAUNCHERS: [(&str, &str, usize); 7] = [
    ("env", "-u -C --unset --chdir", 0),
    ("nice", "-n --adjustment", 0),
    ("ionice", "-c -n --class --classdata", 0),
    ("nohup", "", 0),
    ("setsid", "", 0),
    ("stdbuf", "-i -o -e", 0),
    ("timeout", "-s -k --signal --kill-after", 1),
];

pub struct Stage<'a> {
    pub login: &'a Login,
    pub groups: Option<&'a [String]>,
    pub user: &'a Credentials,
    pub cwd: &'a Path,
    /// Where the login's shell looks for programs, before the system's directories.
    pub search: &'a [PathBuf],
    pub lists: &'a Lists,
    /// `None` where only a server could tell.
    pub rules: Option<&'a Rules>,
    /// A denial by the rules does not end the chain, since a server will be asked instead.
    pub servers_decide: bool,
}

/// Where a chain of execs has got to.
#[derive(Clone, Default)]
pub struct Place {
    /// `None` for the login's own user.
    run_as: Option<(String, u32)>,
    group: String,
    environment: Vec<Vec<u8>>,
    lineage: Lineage,
    cover: Cover,
}

pub struct Step<'a> {
    pub exec: Exec,
    pub run_as: String,
    pub traits: Traits,
    /// `None` if no list and no local rule decides.
    pub verdict: Option<Verdict>,
    pub rule: Option<&'a Rule>,
    /// The host has no such program, so its path is taken as written.
    pub is_missing: bool,
}

impl Step<'_> {
    pub fn is_denied(&self) -> bool {
        self.verdict.as_ref().is_some_and(|verdict| !verdict.allows())
    }
}

impl Place {
    /// As if `sudo -u NAME` had been permitted.
    pub fn as_user(name: &str, login: &Login) -> Self {
        let uid = match name {
            "root" => Some(0),
            _ => name.parse().ok().or_else(|| Some(accounts::by_name(name).ok()??.uid.as_raw())),
        };
        let name = if name.parse::<u32>().is_ok() {
            accounts::name_of(uid.unwrap_or(STRANGER))
        } else {
            name.into()
        };
        Self {
            run_as: (name != login.user).then(|| (name, uid.unwrap_or(STRANGER - 1))),
            ..Self::default()
        }
    }
}

fn is_assignment(word: &&Vec<u8>) -> bool {
    let name =
        word.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count();
    name > 0 && word.get(name) == Some(&b'=')
}

impl<'a> Stage<'a> {
    /// Each exec that `words` lead to, up to the first that is denied. `place` ends up under the last.
    pub fn follow(&self, words: &[Vec<u8>], place: &mut Place) -> Result<Vec<Step<'a>>> {
        let (mut steps, mut next) = (Vec::new(), Some(words.to_vec()));
        while let Some(words) = next.take().filter(|_| steps.len() < MAX_STEPS) {
            let assignments = words.iter().take_while(is_assignment).count();
            place.environment.extend_from_slice(&words[..assignments]);
            if assignments == words.len() {
                break;
            }
            let (step, program) = self.step(&words[assignments..], place)?;
            if !step.is_denied() || self.servers_decide {
                next = self.what_follows(&program, place);
            }
            steps.push(step);
        }
        if steps.is_empty() {
            bail!("there is no command in it");
        }
        Ok(steps)
    }

    fn find(&self, name: &[u8], place: &Place) -> PathBuf {
        let name = paths::from_bytes(name);
        if name.components().count() > 1 {
            return self.cwd.join(name);
        }
        // sudo has a `PATH` of its own.
        let own = self.search.iter().filter(|_| place.run_as.is_none()).cloned();
        let system = SYSTEM_DIRS.iter().cycle().skip(4).take(SYSTEM_DIRS.len()).map(PathBuf::from);
        let mut candidates = own.chain(system).map(|dir| dir.join(name));
        candidates.find(|path| path.is_file()).unwrap_or_else(|| Path::new("/usr/bin").join(name))
    }

    fn step(&self, argv: &[Vec<u8>], place: &mut Place) -> Result<(Step<'a>, Program)> {
        let (path, myself) =
            (self.find(&argv[0], place), Caller::of(Pid::this()).context("/proc")?);
        let cwd = paths::to_bytes(&Walk::new(self.cwd).resolved).to_vec();
        let (mut program, is_missing) =
            match Program::at(&myself, paths::to_bytes(&path), argv.into(), &cwd) {
                Ok(program) => (program, false),
                Err(Fault::Natural(Errno::ENOENT)) => {
                    (Program::imagined(&path, argv.into(), cwd), true)
                }
                Err(Fault::Natural(errno)) => bail!("{}: {}", path.display(), errno.desc()),
                Err(Fault::Opaque(why)) => bail!("{}: it would be refused: {why}", path.display()),
            };
        let (run_as, uid) =
            place.run_as.clone().unwrap_or((self.login.user.clone(), self.user.uid));
        program.exec.run_as = Some(uid);
        program.exec.as_other = place.run_as.is_some() || !place.group.is_empty();
        if place.run_as.is_none() {
            program.exec.run_as_group.clone_from(&place.group);
        }
        let origin = Origin {
            user: self.user,
            parent: &place.lineage,
            environment: &place.environment,
            sees_the_host: true,
            reads_a_terminal: &|| true,
        };
        let lineage = program.descend(&origin);
        let (mut traits, listed) = self.lists.examine(&mut program, &origin);
        let exec = program.exec.clone();
        let subject =
            Subject { login: self.login, groups: self.groups, exec: &exec, run_as: Some(&run_as) };
        let (verdict, rule) = match (listed, self.rules) {
            (Some(denial), _) => (Some(denial), None),
            (None, Some(rules)) => {
                let Judgement { verdict, rule } = subject.judge(rules, &place.cover);
                (Some(verdict), rule)
            }
            (None, None) => {
                (exec.is_spared(&place.cover).then(|| Verdict::allow(Source::Allowlist)), None)
            }
        };
        traits.allowlisted =
            verdict.as_ref().is_some_and(|verdict| verdict.is_from(Source::Allowlist));
        place.lineage = lineage;
        place.cover =
            verdict.as_ref().and_then(|verdict| verdict.cover.clone()).unwrap_or_default();
        Ok((Step { exec, run_as, traits, verdict, rule, is_missing }, program))
    }

    /// The command that `program` is told to run, if that can be seen from its arguments.
    fn what_follows(&self, program: &Program, place: &mut Place) -> Option<Vec<Vec<u8>>> {
        let exec = &program.exec;
        if let Some(argv) = program.by_env() {
            return Some(argv);
        }
        if exec.sudo.is_some() {
            return self.under_sudo(Invocation::parse(program.argv()), place);
        }
        if let Some(ShellInput::Text(text)) = kinds::shell_input(&exec.command, &exec.args) {
            // Only a plain command: a built-in or anything expanded would be a guess.
            let words = shell_words(
                str::from_utf8(text).ok().filter(|text| !text.contains(['$', '`', '*', '\n']))?,
            )
            .ok()?;
            let is_built_in = kinds::is_among(&words[0], "echo printf test true false kill pwd");
            return (!is_built_in && self.find(&words[0], place).is_file()).then_some(words);
        }
        let (_, with_value, operands) =
            LAUNCHERS.iter().find(|(name, ..)| kinds::is_among(&exec.command, name))?;
        let mut args = exec.args.iter().peekable();
        while let Some(option) = args.next_if(|word| word.starts_with(b"-")) {
            if with_value.split(' ').any(|known| known.as_bytes() == option) {
                args.next();
            } else if option == b"-i" {
                place.environment.clear();
            }
        }
        Some(args.skip(*operands).cloned().collect())
    }

    fn under_sudo(&self, sudo: Invocation, place: &mut Place) -> Option<Vec<Vec<u8>>> {
        if sudo.edits || sudo.only_reports {
            return None;
        }
        place.run_as = Place::as_user(&to_utf8(&sudo.target), self.login).run_as;
        if let Some(group) = &sudo.group {
            place.group = shown(group);
            place.run_as.take_if(|_| !sudo.has_target);
        }
        if !sudo.keeps_environment {
            place.environment.clear();
        }
        place.environment.extend(sudo.variables);
        match (sudo.by_shell, sudo.operands.is_empty()) {
            (false, _) => Some(sudo.operands),
            (true, true) => Some(vec!["/bin/bash".into()]),
            (true, false) => Some(vec![
                "/bin/bash".into(),
                "-c".into(),
                crate::base::text::shown_words(&sudo.operands).into(),
            ]),
        }
    }
}
