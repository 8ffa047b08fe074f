//! Classifies the variables that a user sets for a command that runs as another user.
//!
//! A rule must name any variable that is neither in the first two lists nor kept by Fedora's
//! sudoers. The other lists choose the wording of a denial, and whether the record keeps the value.

use host::{
    accounts,
    paths::{self, PathWalk},
    programs,
    trust::{self, Basis},
};
use rpc::proto::{Variable, variable::Effect};
use std::{collections::HashSet, path::PathBuf};
use sys::credentials::Credentials;

/// The variables that a stock sudo keeps: its `env_keep`, without `PATH`.
const KEPT: NamePatterns = NamePatterns(
    "COLORS DISPLAY DPKG_COLORS HOSTNAME KRB5CCNAME LS_COLORS PS1 PS2 XAUTHORITY \
    XAUTHORIZATION XDG_CURRENT_DESKTOP",
);

/// The variables that a stock sudo keeps if their value passes a check: its `env_check`.
pub const CHECKED: NamePatterns = NamePatterns("COLORTERM LANG LANGUAGE LC_* LINGUAS TERM TZ");

/// The other variables whose value decides whether a rule has to name them.
const KEPT_IF_HARMLESS: NamePatterns =
    NamePatterns("PATH LOGNAME USER HISTSIZE _XKB_CHARSET KDEDIR QTDIR MAIL USERNAME");

/// Programs trust these, since they expect sudo, a login or a shell to have set them.
const EXPECTED_FROM_THE_SYSTEM: NamePatterns =
    NamePatterns("SUDO_* HOME SHELL USER USERNAME LOGNAME MAIL XDG_RUNTIME_DIR PWD OLDPWD SHLVL");

/// These match patterns in `LOAD_CODE`, but only change how output looks.
const HARMLESS: NamePatterns = NamePatterns(
    "PYTHONUNBUFFERED PYTHONDONTWRITEBYTECODE PYTHONIOENCODING PYTHONUTF8 \
    PYTHONNOUSERSITE PYTHONSAFEPATH PYTHONHASHSEED LESSSECURE LESSCHARSET LESS_TERMCAP_* MANWIDTH \
    NODE_ENV SYSTEMD_COLORS SYSTEMD_LOG_LEVEL GIT_AUTHOR_* GIT_COMMITTER_* GIT_TERMINAL_PROMPT",
);

/// These can load code whatever their value is. They belong to the C library, shells, interpreters,
/// pagers and editors, or are common names for a command or extra options.
const LOAD_CODE: NamePatterns = NamePatterns(
    "LD_* GCONV_PATH GLIBC_TUNABLES LOCPATH NLSPATH GETCONF_DIR HOSTALIASES \
    RESOLV_HOST_CONF MALLOC_TRACE TERMINFO* TERMPATH TERMCAP OPENSSL_* KRB5_* SASL_* GIO_* GTK_* \
    *_MODULE* *PLUGIN* *PRELOAD* POSIXLY_CORRECT \
    BASH* ENV SHELLOPTS PS0 PS3 PS4 IFS CDPATH GLOBIGNORE EXECIGNORE ZDOTDIR FPATH *NULLCMD INPUTRC \
    PYTHON* __PYVENV_LAUNCHER__ PERL* RUBY* GEM_* BUNDLE_* NODE_* NPM_CONFIG_* LUA_* PHP* TCL* \
    JAVA_* JDK_* CLASSPATH AWK* R_* JULIA_* GUILE_* ERL_* DOTNET_* CORECLR_* MONO_* ANSIBLE_* PIP_* \
    LESS* MORE MOST_* *PAGER* *EDITOR* VISUAL BROWSER *VIM* EXINIT EMACS* MAN* GROFF_* \
    SYSTEMD_* GIT_* APT_CONFIG DPKG_* DEBCONF_DB_* DEBCONF_SYSTEMRC MAKE* GNUMAKEFLAGS MFLAGS \
    *ASKPASS* *_RSH *SHELL *CMD *COMMAND *_PROG *_PROGRAM *HOOK* *OPTS *OPTIONS *_OPT",
);

/// These tell a program where its code or its configuration is.
const NAME_A_PATH: NamePatterns = NamePatterns(
    "*PATH *PATHS *DIR *DIRS *HOME *CONFIG* *CONF *CFG *RC *LIB *LIBS *ROOT \
    *PREFIX *_ENV TMP TEMP",
);

const ZONEINFO: &[u8] = b"/usr/share/zoneinfo/";

/// A value with more paths than this is not checked, and counts as user-controlled.
const MAX_PATHS: usize = 64;

/// Names with spaces between them. A `*` at the start or the end of one stands for any text.
pub struct NamePatterns(pub &'static str);

impl NamePatterns {
    pub fn matches(&self, name: &[u8]) -> bool {
        self.0.as_bytes().split(|byte| *byte == b' ').any(|pattern| match pattern {
            [b'*', part @ .., b'*'] => name.windows(part.len()).any(|found| found == part),
            [b'*', end @ ..] => name.ends_with(end),
            [start @ .., b'*'] => name.starts_with(start),
            whole => name == whole,
        })
    }
}

/// The name and the value of a `NAME=value` entry.
pub fn split(entry: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = entry.splitn(2, |byte| *byte == b'=');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// Whether a stock sudo would keep this from the user's environment.
pub fn stock_sudo_keeps(name: &[u8], value: &[u8]) -> bool {
    if value.starts_with(b"()") {
        // bash treats such a value as a function definition.
        return false;
    }
    if name == b"TZ" {
        let zone = value.strip_prefix(b":").unwrap_or(value);
        return (!zone.starts_with(b"/") || zone.starts_with(ZONEINFO))
            && !zone.windows(2).any(|pair| pair == b"..")
            && zone.iter().all(u8::is_ascii_graphic)
            && zone.len() < libc::PATH_MAX as usize;
    }
    KEPT.matches(name) || (CHECKED.matches(name) && !value.iter().any(|byte| b"/%".contains(byte)))
}

/// Whether a rule need not name this variable while it has the value that a login gives it.
pub fn usually_needs_no_name(name: &[u8]) -> bool {
    [&KEPT, &CHECKED, &KEPT_IF_HARMLESS].iter().any(|list| list.matches(name))
}

/// Whether a variable loads code whatever its value is.
pub fn always_loads_code(name: &[u8]) -> bool {
    // npm and pip read their variables in either letter case.
    [&KEPT, &EXPECTED_FROM_THE_SYSTEM, &HARMLESS].iter().all(|list| !list.matches(name))
        && LOAD_CODE.matches(&name.to_ascii_uppercase())
}

/// Whether `entry` has the value that a login of `uid` gets by default.
pub fn is_account_default(entry: &[u8], uid: u32) -> bool {
    let (name, value) = split(entry);
    if !matches!(name, b"HOME" | b"SHELL" | b"USER" | b"LOGNAME" | b"MAIL") {
        return false;
    }
    let Some(account) = accounts::by_uid(uid) else { return false };
    let own = |dir: &str| value.strip_prefix(dir.as_bytes()) == Some(account.name.as_bytes());
    match name {
        b"HOME" => value == paths::to_bytes(&account.dir),
        b"SHELL" => value == paths::to_bytes(&account.shell),
        b"MAIL" => own("/var/mail/") || own("/var/spool/mail/"),
        _ => own(""),
    }
}

/// The places that the directories of a `PATH` pass through. `None` unless all are trusted.
pub fn search_places(path: &[u8], basis: &Basis) -> Option<Vec<PathBuf>> {
    let mut dirs = path.split(|byte| *byte == b':');
    let checked =
        dirs.by_ref().take(MAX_PATHS).map(|dir| trust::check(paths::from_bytes(dir), basis).ok());
    let places = checked.collect::<Option<Vec<_>>>()?.concat();
    dirs.next().is_none().then_some(places)
}

/// The user and the directory against which the paths in a value are checked.
pub struct UserContext<'a> {
    pub user: &'a Credentials,
    pub cwd: &'a [u8],
    /// What a directory has to be if root's own configuration names it.
    pub named: &'a Basis,
}

impl UserContext<'_> {
    fn walk(&self, path: &[u8]) -> PathWalk {
        PathWalk::new(&paths::from_bytes(self.cwd).join(paths::from_bytes(path)))
    }

    fn any_path(value: &[u8], separators: &[u8], predicate: impl Fn(&[u8]) -> bool) -> bool {
        let mut places = value.split(|byte| separators.contains(byte));
        places.by_ref().take(MAX_PATHS).any(predicate) || places.next().is_some()
    }

    /// Whether the value could run the user's code if a script evaluates or executes it.
    fn could_be_run(&self, value: &[u8]) -> bool {
        let is_user_file = |word: &[u8]| {
            let walk = self.walk(word);
            walk.metadata().is_some_and(|found| found.is_file())
                && walk.check_user_cannot_change(self.user).is_err()
        };
        let program = value.split(|byte| *byte == b' ').next().unwrap_or_default();
        value.iter().any(|byte| b";|<>`\n".contains(byte))
            || value.windows(2).any(|pair| matches!(pair, b"$(" | b"${" | b"&&" | b"& "))
            || programs::is_launcher(program)
            || Self::any_path(value, b": =", |word| word.contains(&b'/') && is_user_file(word))
    }

    /// A word without a slash counts only if it exists, as `APP_ENV=production` names no path.
    fn may_be_user_controlled(&self, path: &[u8]) -> bool {
        let walk = self.walk(path);
        (path.contains(&b'/') || walk.metadata().is_some())
            && walk.check_user_cannot_change(self.user).is_err()
    }

    /// Whether this is one of the further variables that Fedora's sudoers keeps, with a value that
    /// can do no harm.
    fn fedora_keeps(&self, name: &[u8], value: &[u8]) -> bool {
        match name {
            b"HISTSIZE" => value.strip_prefix(b"-").unwrap_or(value).iter().all(u8::is_ascii_digit),
            b"_XKB_CHARSET" => {
                value.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
            }
            b"KDEDIR" | b"QTDIR" => {
                value.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/.-_".contains(byte))
                    && trust::is_system(paths::from_bytes(value))
            }
            b"MAIL" => is_account_default(&[b"MAIL=", value].concat(), self.user.uid),
            b"USERNAME" => value == accounts::name_of(self.user.uid).as_bytes(),
            _ => false,
        }
    }

    /// The effect of a user-set variable other than `PATH`. `None` if no rule has to name it.
    pub fn effect(&self, name: &[u8], value: &[u8]) -> Option<Effect> {
        // sudo keeps such a value, but a script that uses it in arithmetic would execute it.
        let has_substitution =
            CHECKED.matches(name) && value.iter().any(|byte| b"$`".contains(byte));
        if (stock_sudo_keeps(name, value) && !has_substitution) || self.fedora_keeps(name, value) {
            return None;
        }
        // `PAGER=` and `PAGER=cat` are how scripts turn paging off.
        let is_harmless =
            HARMLESS.matches(name) || (name.ends_with(b"PAGER") && matches!(value, b"" | b"cat"));
        let leads_to_the_user =
            || Self::any_path(value, b":", |path| self.may_be_user_controlled(path));
        let loads_code =
            [&KEPT, &CHECKED, &EXPECTED_FROM_THE_SYSTEM].iter().any(|list| list.matches(name))
                || always_loads_code(name)
                || self.could_be_run(value)
                || (NAME_A_PATH.matches(name) && leads_to_the_user());
        Some(if loads_code && !is_harmless { Effect::LoadsCode } else { Effect::Unspecified })
    }
}

/// The variables in `actual` but not in `decided`, to record an exec whose environment changed.
pub fn new_in(actual: &[Vec<u8>], decided: &[Vec<u8>]) -> Vec<Variable> {
    let decided: HashSet<_> = decided.iter().collect();
    let variable = |(name, value): (&[u8], &[u8])| {
        let effect = if always_loads_code(name) { Effect::LoadsCode } else { Effect::Unspecified };
        Variable { name: name.into(), value: value.into(), effect: effect.into(), by_user: true }
    };
    actual
        .iter()
        .filter(|entry| !decided.contains(entry))
        .map(|entry| variable(split(entry)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn effect(entry: &str) -> Option<Effect> {
        let user = Credentials { uid: 61_999, gid: 61_999, groups: Vec::new() };
        let (name, value) = split(entry.as_bytes());
        UserContext { user: &user, cwd: b"/", named: &host::trust::Basis::NAMED_FOR_ROOT }
            .effect(name, value)
    }

    #[test]
    fn only_what_a_stock_sudo_keeps_needs_no_name_in_a_rule() {
        for kept in [
            "LANG=C.UTF-8",
            "TZ=Europe/Oslo",
            "TZ=:/usr/share/zoneinfo/UTC",
            "LS_COLORS=di=01;34",
            "DISPLAY=:0",
        ] {
            assert_eq!(effect(kept), None, "{kept}");
        }
        for plain in [
            "DEBIAN_FRONTEND=noninteractive",
            "PYTHONUNBUFFERED=1",
            "SYSTEMD_PAGER=",
            "APP_ENV=production",
            "OUT=/tmp/report",
            "KUBECONFIG=/etc/passwd",
            "http_proxy=http://192.0.2.1:3128/",
        ] {
            assert_eq!(effect(plain), Some(Effect::Unspecified), "{plain}");
        }
        for code in [
            "LD_PRELOAD=/tmp/x.so",
            "LD_PRELOAD=/tmp/sudo_noexec.so",
            "LD_AUDIT=x",
            "BASH_ENV=x",
            "BASH_FUNC_id%%=() { :; }",
            "PERL5OPT=-Mx",
            "PYTHONWARNINGS=x",
            "LESSOPEN=x",
            "LESS=+!x",
            "MANPAGER=x",
            "SYSTEMD_EDITOR=x",
            "npm_config_script_shell=x",
            "HOME=/tmp",
            "HOME=",
            "HOME=/tmp/new",
            "XDG_CONFIG_HOME=/tmp/x",
            "TMPDIR=/tmp",
            "SHELL=/tmp/x",
            "LC_ALL=../../tmp/x",
            "GREP=read x </etc/shadow #",
            "GREP=sh x",
            "N=a[$(id)]",
            "TAR_OPTIONS=-Ix",
            "KUBECONFIG=/tmp/x",
            "HOME=/root",
            "SUDO_UID=0",
            "SUDO_INTERCEPT_FD=0",
            "LD_PRELOAD=/usr/libexec/sudo/sudo_intercept.so",
            "TZ=/any/path",
            "TZ=:/usr/share/zoneinfo/../x",
            "TZ=a b",
            "TERM=a[$(id)]",
            "DISPLAY=() { :; }",
        ] {
            assert_eq!(effect(code), Some(Effect::LoadsCode), "{code}");
        }
    }
}
