//! Who set each variable of a command that runs as another user.
//!
//! The supervisor sees a program's environment when it starts, and again in each exec that it
//! makes. An entry counts as the user's unless that comparison shows otherwise.

use super::{
    sudo::Invocation,
    variables::{self, UserContext, split},
};
use host::{
    accounts,
    paths::{basename, from_bytes},
    system_environment,
    trust::{self, Basis},
};
use rpc::proto::{Variable, variable::Effect};
use std::{
    collections::HashSet,
    hash::{BuildHasher, Hash, RandomState},
    path::PathBuf,
    sync::{Arc, LazyLock},
};

const SET_BY_A_SHELL: [&[u8]; 4] = [b"PWD", b"OLDPWD", b"SHLVL", b"_"];
const INTERCEPT_SOCKET: &[u8] = b"SUDO_INTERCEPT_FD";

/// Hashes a value. The key is random, so a user cannot make two values collide.
pub fn digest(value: impl Hash) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one(value)
}

/// Hashes a command line, without the directory that sudo's `intercept` adds to its first word.
pub fn command_digest(argv: &[Vec<u8>]) -> u64 {
    digest(argv.split_first().map(|(program, args)| (basename(program), args)))
}

/// Who set each variable in a running program's environment. The default is "unknown".
#[derive(Debug, Clone, Default, PartialEq)]
pub struct EnvProvenance(Option<Arc<KnownEnvironment>>);

#[derive(Debug, Default, PartialEq)]
struct KnownEnvironment {
    /// The digests of the entries that the user did not set, and of those that they did.
    trusted: HashSet<u64>,
    user_entries: HashSet<u64>,
    adds: AddedVariables,
    /// sudo has preloaded the library of its `intercept` or `log_subcmds`.
    is_intercepted: bool,
}

/// Which variables a program adds by itself for the programs that it starts.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum AddedVariables {
    /// None are known.
    #[default]
    Unknown,
    /// su, doas and the like. Every new variable comes from the program, its configuration or PAM.
    UserSwitcher,
    /// Like `UserSwitcher`, except for the listed variables, which the command line sets.
    Sudo(Vec<Vec<u8>>),
    /// A shell sets a few variables of its own. If its `-c` is one plain command, this is that
    /// command's digest, and any other new variable for it comes from root's start-up files.
    Shell(Option<u64>),
    /// stdbuf preloads a library of its own.
    Stdbuf,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum SetBy {
    /// The user wrote the variable on a command line.
    CommandLine,
    /// The variable comes from the user's environment, or its origin is unknown.
    User,
    /// The user set the variable for an ancestor command, and the rules checked it there.
    UserOnAncestor,
    /// A permitted program makes the exec, and set the variable for its helper.
    Parent,
    Trusted,
}

/// An exec whose environment is to be classified.
pub struct ChildExec<'a> {
    pub argv: &'a [Vec<u8>],
    pub environment: &'a [Vec<u8>],
    /// The user chose the command, rather than a permitted program.
    pub is_user_chosen: bool,
    /// A script can load code through `PATH` with no exec, by `source`.
    pub is_script: bool,
    pub run_as: u32,
}

#[derive(Default)]
pub struct ClassifiedEnvironment {
    /// The variables that the rules must check, and those that are only recorded.
    pub variables: Vec<Variable>,
    /// The places of a `PATH` that the user set, and that no rule has to name.
    pub search_places: Vec<PathBuf>,
    given: KnownEnvironment,
}

impl ClassifiedEnvironment {
    /// The provenance to keep for the program that the exec starts.
    pub fn into_provenance(self, adds: AddedVariables) -> EnvProvenance {
        EnvProvenance(Some(KnownEnvironment { adds, ..self.given }.into()))
    }
}

impl AddedVariables {
    pub fn of_sudo(sudo: &Invocation, environment: &[Vec<u8>]) -> Self {
        let is_set =
            |name: &&Vec<u8>| environment.iter().any(|entry| split(entry).0 == split(name).0);
        let preserved = sudo.preserved.iter().filter(is_set);
        // In a line that was not understood, any word may set a variable.
        let doubtful = sudo.operands.iter().filter(|_| !sudo.unusual.is_empty());
        let assigned = sudo.variables.iter().chain(doubtful.filter(|word| word.contains(&b'=')));
        Self::Sudo(assigned.chain(preserved).map(|entry| split(entry).0.to_vec()).collect())
    }
}

impl EnvProvenance {
    /// The provenance for a setuid program that the login user starts: they set every variable.
    pub fn from_user(environment: &[Vec<u8>], adds: AddedVariables) -> Self {
        let user_entries = environment.iter().map(digest).collect();
        Self(Some(KnownEnvironment { user_entries, adds, ..KnownEnvironment::default() }.into()))
    }

    pub fn is_sudo(&self) -> bool {
        self.0.as_ref().is_some_and(|given| matches!(given.adds, AddedVariables::Sudo(_)))
    }

    /// Whether the user gave exactly this entry to the program.
    pub fn has_from_user(&self, entry: &[u8]) -> bool {
        self.0.as_ref().is_some_and(|given| given.user_entries.contains(&digest(entry)))
    }

    /// Classifies the environment of an exec that this program makes as another user.
    /// `user_arguments` are those of the nearest command that the user chose.
    pub fn classify(
        &self,
        child: &ChildExec,
        user_arguments: &[Vec<u8>],
        user_context: &UserContext,
    ) -> ClassifiedEnvironment {
        let unknown = KnownEnvironment::default();
        let given = self.0.as_deref().unwrap_or(&unknown);
        let system_wide = LazyLock::new(system_environment::entries);
        let is_system_wide = |entry: &Vec<u8>| system_wide.contains(entry);
        let mut classified = ClassifiedEnvironment::default();
        for entry in child.environment {
            let (name, value) = split(entry);
            let set_by = given.set_by(entry, child, user_arguments, user_context);
            let effect = match name {
                b"PATH" => {
                    let places = &mut classified.search_places;
                    given.effect_of_path(entry, set_by, child, user_context, places)
                }
                _ => effect(name, value, set_by, user_context),
            };
            // sudo sets `SHELL` to the target's shell, which often equals the user's own value.
            let is_coincidence =
                || set_by == SetBy::User && variables::is_account_default(entry, child.run_as);
            let effect = effect.filter(|_| !is_system_wide(entry) && !is_coincidence());
            let by_user = set_by != SetBy::Parent;
            if set_by == SetBy::UserOnAncestor || (by_user && effect.is_some()) {
                classified.given.user_entries.insert(digest(entry));
            } else {
                classified.given.trusted.insert(digest(entry));
                classified.given.is_intercepted |=
                    set_by == SetBy::Trusted && name == INTERCEPT_SOCKET;
            }
            classified.variables.extend(effect.map(|effect| Variable {
                name: name.into(),
                value: value.into(),
                effect: effect.into(),
                by_user,
            }));
        }
        classified
    }
}

/// Whether a variable correctly names the caller. sudo sets these itself, or sudoers has it keep
/// them, so no rule has to name a correct one, even if the user's environment had it too.
fn names_the_real_caller(name: &[u8], value: &[u8], user_context: &UserContext) -> bool {
    let truth = match name {
        b"SUDO_UID" => user_context.user.uid.to_string(),
        b"SUDO_GID" => user_context.user.gid.to_string(),
        b"SUDO_USER" | b"LOGNAME" | b"USER" => accounts::name_of(user_context.user.uid),
        _ => return false,
    };
    value == truth.as_bytes()
}

/// Whether `text` has `NAME=` anywhere, as a shell's command or `env -S` may.
fn assigns(text: &[u8], name: &[u8]) -> bool {
    let is_in_a_name = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let before_each_equals_sign = text.split(|byte| *byte == b'=').rev().skip(1);
    before_each_equals_sign
        .filter_map(|part| part.rsplit(|byte| !is_in_a_name(byte)).next())
        .any(|assigned| assigned == name)
}

/// What a variable other than `PATH` can do. `None` if it need be neither named nor recorded.
fn effect(name: &[u8], value: &[u8], set_by: SetBy, user_context: &UserContext) -> Option<Effect> {
    match set_by {
        SetBy::CommandLine | SetBy::User => user_context.effect(name, value),
        SetBy::Parent => variables::always_loads_code(name).then_some(Effect::LoadsCode),
        SetBy::UserOnAncestor | SetBy::Trusted => None,
    }
}

impl KnownEnvironment {
    /// The same for `PATH`. If the user set one that needs no name, its places go to `places`.
    fn effect_of_path(
        &self,
        entry: &[u8],
        set_by: SetBy,
        child: &ChildExec,
        user_context: &UserContext,
        places: &mut Vec<PathBuf>,
    ) -> Option<Effect> {
        let search = |basis| variables::search_places(split(entry).1, basis);
        if !matches!(set_by, SetBy::CommandLine | SetBy::User) {
            let is_redirected = child.is_user_chosen && search(user_context.named).is_none();
            return is_redirected.then_some(Effect::RedirectsHelpers);
        }
        if let Some(trusted) = search(&Basis::Inferred) {
            places.extend(trusted);
            return None;
        }
        // Without `secure_path`, a stock sudo passes the user's `PATH` on as it is.
        let is_passed_on = set_by == SetBy::User && self.user_entries.contains(&digest(entry));
        Some(if is_passed_on && !child.is_script {
            Effect::RedirectsHelpers
        } else {
            Effect::LoadsCode
        })
    }

    fn set_by(
        &self,
        entry: &[u8],
        child: &ChildExec,
        user_arguments: &[Vec<u8>],
        user_context: &UserContext,
    ) -> SetBy {
        let ((name, _), key) = (split(entry), digest(entry));
        let is_assigned = || user_arguments.iter().any(|word| assigns(word, name));
        if matches!(&self.adds, AddedVariables::Sudo(names) if names.iter().any(|one| one == name))
        {
            return SetBy::CommandLine;
        }
        let is_own_addition = self.is_own_addition(entry, child, &is_assigned, user_context);
        let takes_assignments =
            !matches!(self.adds, AddedVariables::Sudo(_) | AddedVariables::UserSwitcher);
        // sudo's `intercept` library opens a new socket for each exec, and passes its number.
        let is_set_by_intercept = self.is_intercepted && name == INTERCEPT_SOCKET && !is_assigned();
        if is_own_addition || is_set_by_intercept || self.trusted.contains(&key) {
            SetBy::Trusted
        } else if takes_assignments && user_arguments.iter().any(|word| word.ends_with(entry)) {
            SetBy::CommandLine
        } else if child.is_user_chosen {
            SetBy::User
        } else if self.user_entries.contains(&key) {
            SetBy::UserOnAncestor
        } else {
            SetBy::Parent
        }
    }

    /// Whether the program is known to have added this entry by itself.
    fn is_own_addition(
        &self,
        entry: &[u8],
        child: &ChildExec,
        is_assigned: &dyn Fn() -> bool,
        user_context: &UserContext,
    ) -> bool {
        let ((name, value), is_new) = (split(entry), !self.user_entries.contains(&digest(entry)));
        match &self.adds {
            AddedVariables::Sudo(_) => is_new || names_the_real_caller(name, value, user_context),
            AddedVariables::UserSwitcher => is_new,
            AddedVariables::Shell(command) => {
                let is_its_own = SET_BY_A_SHELL.contains(&name) && !is_assigned();
                is_new && (is_its_own || *command == Some(command_digest(child.argv)))
            }
            AddedVariables::Stdbuf if name == b"LD_PRELOAD" => self.is_preloaded_by_stdbuf(value),
            AddedVariables::Stdbuf => is_new && name.starts_with(b"_STDBUF_"),
            AddedVariables::Unknown => false,
        }
    }

    /// stdbuf appends its library to the list that it was given. It looks for that library beside
    /// its `argv[0]` first, which the user chooses.
    fn is_preloaded_by_stdbuf(&self, value: &[u8]) -> bool {
        let mut parts = value.rsplitn(2, |byte| *byte == b':');
        let library = parts.next().unwrap_or_default();
        let is_trusted =
            |list: &[u8]| self.trusted.contains(&digest([b"LD_PRELOAD=", list].concat()));
        basename(library) == b"libstdbuf.so"
            && !library.contains(&b' ')
            && trust::is_system(from_bytes(library))
            && parts.next().is_none_or(is_trusted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use sys::credentials::Credentials;
    use testing::words;

    fn classify(
        parent: &EnvProvenance,
        arguments: &str,
        is_user_chosen: bool,
        environment: &str,
    ) -> ClassifiedEnvironment {
        let user = Credentials { uid: 61_999, gid: 61_999, groups: Vec::new() };
        let environment = &words(environment);
        let child = ChildExec {
            argv: &words("tool x"),
            environment,
            is_user_chosen,
            is_script: false,
            run_as: 0,
        };
        parent.classify(
            &child,
            &words(arguments),
            &UserContext { user: &user, cwd: b"/", named: &host::trust::Basis::NAMED_FOR_ROOT },
        )
    }

    fn set_by_user(classified: &ClassifiedEnvironment) -> String {
        let names = classified.variables.iter().filter(|one| one.by_user).map(|one| &one.name[..]);
        String::from_utf8(names.collect::<Vec<_>>().join(&b' ')).unwrap()
    }

    fn under_sudo(given: &str, line: &str, environment: &str) -> ClassifiedEnvironment {
        let given = words(given);
        let adds = AddedVariables::of_sudo(&Invocation::of_arguments(&words(line)), &given);
        classify(&EnvProvenance::from_user(&given, adds), line, true, environment)
    }

    #[test]
    fn under_sudo_a_variable_is_user_set_if_the_line_or_their_environment_has_it() {
        for (given, line, environment, expected) in [
            ("A=1", "tool", "SUDO_UID=5 HOME=/root LD_PRELOAD=/x/sudo_noexec.so SITE=1", ""),
            ("", "SUDO_UID=5 HOME=/root tool", "SUDO_UID=5 HOME=/root", "SUDO_UID HOME"),
            ("", "LD_PRELOAD=a tool", "LD_PRELOAD=/x/sudo_noexec.so:a", "LD_PRELOAD"),
            ("SUDO_USER=x", "--preserve-env=SUDO_USER tool", "SUDO_USER=x", "SUDO_USER"),
            ("", "--preserve-env=SUDO_USER tool", "SUDO_USER=me", ""),
            ("SUDO_UID=61999", "tool", "SUDO_UID=61999", ""),
            ("SUDO_UID=0", "tool", "SUDO_UID=0", "SUDO_UID"),
            ("SUDO_UID=a=b", "--preserve-env=SUDO_UID=a tool", "SUDO_UID=a=b", "SUDO_UID"),
            ("A=1 HOME=/etc USER=root", "-E tool", "A=1 HOME=/etc USER=root", "A HOME"),
            ("", "LANG=C DISPLAY=:0 TZ=UTC tool", "LANG=C DISPLAY=:0 TZ=UTC", ""),
            ("", "LANG=/x TZ=/x tool", "LANG=/x TZ=/x", "LANG TZ"),
            ("", "grep USER=root", "USER=root", ""),
            ("", "a.b=c HOME=/x tool", "HOME=/x", "HOME"),
        ] {
            assert_eq!(set_by_user(&under_sudo(given, line, environment)), expected, "{line}");
        }
    }

    #[test]
    fn a_path_with_a_user_directory_has_to_be_named_if_the_user_assigns_it() {
        let effect = |given, line| {
            under_sudo(given, line, "PATH=/tmp:/bin").variables.first().map(Variable::effect)
        };
        assert_eq!(effect("", "PATH=/tmp:/bin tool"), Some(Effect::LoadsCode));
        assert_eq!(effect("PATH=/tmp:/bin", "tool"), Some(Effect::RedirectsHelpers));
        assert_eq!(set_by_user(&under_sudo("", "PATH=/bin tool", "PATH=/bin")), "");
    }

    #[test]
    fn behind_a_launcher_every_new_variable_is_user_set() {
        let launcher = |adds| under_sudo("", "A=1 x", "A=1 SUDO_UID=5").into_provenance(adds);
        let shell_for =
            |command: &str| AddedVariables::Shell(Some(command_digest(&words(command))));
        for (adds, is_user_chosen, environment, expected) in [
            (AddedVariables::Unknown, true, "A=1 SUDO_UID=5 B=2 SHLVL=1", "A B SHLVL"),
            (AddedVariables::Unknown, true, "SUDO_UID=0", "SUDO_UID"),
            (AddedVariables::Unknown, false, "A=1 B=2 GIVEN=3", "GIVEN"),
            (AddedVariables::Shell(None), true, "B=2 SHLVL=1 PWD=/", "B"),
            (shell_for("tool x"), true, "B=2", ""),
            (shell_for("other x"), true, "B=2", "B"),
            (AddedVariables::UserSwitcher, true, "A=1 HOME=/srv", "A"),
            (AddedVariables::Stdbuf, true, "_STDBUF_O=L LD_PRELOAD=/usr/libstdbuf.so", ""),
            (AddedVariables::Stdbuf, true, "LD_PRELOAD=/tmp/libstdbuf.so", "LD_PRELOAD"),
            (AddedVariables::Stdbuf, true, "LD_PRELOAD=x.so:/usr/libstdbuf.so", "LD_PRELOAD"),
        ] {
            let classified =
                classify(&launcher(adds.clone()), "--set=GIVEN=3", is_user_chosen, environment);
            assert_eq!(set_by_user(&classified), expected, "{adds:?} {environment}");
        }
        assert_eq!(
            set_by_user(&classify(&EnvProvenance::default(), "", true, "SUDO_UID=5")),
            "SUDO_UID"
        );
    }

    #[test]
    fn each_entry_is_put_down_to_whoever_can_have_set_it() {
        use AddedVariables::*;
        use SetBy::*;
        let (user, cwd, named) = (&Credentials::default(), &b"/"[..], &Basis::Inferred);
        let (argv, by_profile) = (&words("id"), || Shell(Some(command_digest(&words("/bin/id")))));
        // The program was given USERS=1 by the user, and ROOTS=1 by root.
        for (adds, arguments, is_user_chosen, entry, expected) in [
            (Unknown, "", true, "ROOTS=1", Trusted),
            (Unknown, "", true, "ROOTS=2", User),
            (Unknown, "", false, "ROOTS=2", Parent),
            (Unknown, "", false, "USERS=1", UserOnAncestor),
            (Unknown, "--setenv=NEW=1", false, "NEW=1", CommandLine),
            (UserSwitcher, "NEW=1", true, "NEW=1", Trusted),
            (UserSwitcher, "", true, "USERS=1", User),
            (Sudo(words("ROOTS")), "", true, "ROOTS=1", CommandLine),
            (Sudo(Vec::new()), "", true, "NEW=1", Trusted),
            (Shell(None), "", true, "SHLVL=2", Trusted),
            (Shell(None), "SHLVL=$x;id", true, "SHLVL=2", User),
            (Shell(None), "", true, "NEW=1", User),
            (by_profile(), "", true, "NEW=1", Trusted),
            (by_profile(), "", true, "USERS=1", User),
            (Stdbuf, "", true, "_STDBUF_O=L", Trusted),
            (Stdbuf, "", true, "LD_PRELOAD=/tmp/libstdbuf.so", User),
            (Stdbuf, "", true, "LD_PRELOAD=/tmp/x:/usr/lib/libstdbuf.so", User),
            (Stdbuf, "", true, "LD_PRELOAD=/usr/lib/libstdbuf.so", Trusted),
        ] {
            let [user_entries, trusted] =
                ["USERS=1", "ROOTS=1"].map(|one| [digest(one.as_bytes())].into());
            let given = KnownEnvironment { trusted, user_entries, adds, is_intercepted: false };
            let child =
                ChildExec { argv, environment: &[], is_user_chosen, is_script: false, run_as: 0 };
            let context = &UserContext { user, cwd, named };
            let found = given.set_by(entry.as_bytes(), &child, &words(arguments), context);
            assert_eq!(found, expected, "{entry} under {:?} {arguments}", given.adds);
        }
    }
}
