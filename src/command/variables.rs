//! Which variables are part of a command that runs as another user.

use super::kinds;
use crate::{
    host::paths::{self, Walk},
    policy::Glob,
    rpc::proto::{Variable, variable::Effect},
    sys::credentials::Credentials,
};
use std::{collections::HashSet, sync::LazyLock};

/// What a stock sudo and its PAM modules set or keep, and what a shell adds on the way. No program
/// takes these for code or for a place to load it from.
const STOCK: &str = "USER USERNAME LOGNAME MAIL SUDO_COMMAND SUDO_USER SUDO_UID SUDO_GID SUDO_HOME \
    SUDO_TTY SUDO_INTERCEPT_FD COLORS DISPLAY DPKG_COLORS HOSTNAME KRB5CCNAME LS_COLORS PS1 PS2 \
    XAUTHORITY XAUTHORIZATION XDG_CURRENT_DESKTOP XDG_SESSION_* XDG_RUNTIME_DIR DEBUGINFOD_URLS \
    PWD OLDPWD SHLVL _ _STDBUF_?";

/// sudo keeps these too, but not with a path or a format in them.
const STOCK_IF_PLAIN: &str = "COLORTERM LANG LANGUAGE LC_* LINGUAS TERM";

/// Their families are in `LOAD_CODE`, but these only change how output looks.
const HARMLESS: &str = "PYTHONUNBUFFERED PYTHONDONTWRITEBYTECODE PYTHONIOENCODING PYTHONUTF8 \
    PYTHONNOUSERSITE PYTHONSAFEPATH PYTHONHASHSEED LESSSECURE LESSCHARSET LESS_TERMCAP_* MANWIDTH \
    NODE_ENV SYSTEMD_COLORS SYSTEMD_LOG_LEVEL GIT_AUTHOR_* GIT_COMMITTER_* GIT_TERMINAL_PROMPT";

/// Whatever their value: the C library's, the shells', the interpreters', the pagers' and editors',
/// and what other programs commonly call a command or more options.
const LOAD_CODE: &str = "LD_* GCONV_PATH GLIBC_TUNABLES LOCPATH NLSPATH GETCONF_DIR HOSTALIASES \
    RESOLV_HOST_CONF MALLOC_TRACE TERMINFO* TERMPATH TERMCAP OPENSSL_* KRB5_* SASL_* GIO_* GTK_* \
    *_MODULE* *PLUGIN* *PRELOAD* POSIXLY_CORRECT \
    BASH* ENV SHELLOPTS PS0 PS3 PS4 IFS CDPATH GLOBIGNORE EXECIGNORE ZDOTDIR FPATH *NULLCMD INPUTRC \
    PYTHON* __PYVENV_LAUNCHER__ PERL* RUBY* GEM_* BUNDLE_* NODE_* NPM_CONFIG_* LUA_* PHP* TCL* \
    JAVA_* JDK_* CLASSPATH AWK* R_* JULIA_* GUILE_* ERL_* DOTNET_* CORECLR_* MONO_* ANSIBLE_* PIP_* \
    LESS* MORE MOST_* *PAGER* *EDITOR* VISUAL BROWSER *VIM* EXINIT EMACS* MAN[!_]* MAN_* GROFF_* \
    SYSTEMD_* GIT_* APT_CONFIG DPKG_* DEBCONF_DB_* DEBCONF_SYSTEMRC MAKE* GNUMAKEFLAGS MFLAGS \
    *ASKPASS* *_RSH *SHELL *CMD *COMMAND *_PROG *_PROGRAM *HOOK* *OPTS *OPTIONS *_OPT";

/// These tell a program where its code or its configuration is.
const NAME_A_PLACE: &str = "*PATH *PATHS *DIR *DIRS *HOME *CONFIG* *CONF *CFG *RC *LIB *LIBS *ROOT \
    *PREFIX *_ENV TMP TEMP";

/// sudo and stdbuf preload a library of their own.
const OWN_LIBRARIES: [&str; 3] = ["sudo_noexec.so", "sudo_intercept.so", "libstdbuf.so"];

/// More places than this in one value are not looked at, and count as the user's.
const MAX_PLACES: usize = 64;

struct Names(Vec<Glob>);

impl Names {
    fn of(list: &str) -> Self {
        Self(list.split(' ').flat_map(Glob::parse).collect())
    }

    fn have(&self, name: &[u8]) -> bool {
        self.0.iter().any(|glob| glob.matches(name))
    }
}

static LISTS: LazyLock<[Names; 5]> =
    LazyLock::new(|| [STOCK, STOCK_IF_PLAIN, HARMLESS, LOAD_CODE, NAME_A_PLACE].map(Names::of));

/// Whether a variable loads code whatever its value is.
pub fn always_loads_code(name: &[u8]) -> bool {
    let [stock, _, harmless, load_code, _] = &*LISTS;
    // npm and pip read their variables in either letter case.
    !stock.have(name) && !harmless.have(name) && load_code.have(&name.to_ascii_uppercase())
}

/// What it takes to tell what a value leads to.
pub struct Surroundings<'a> {
    pub user: &'a Credentials,
    pub cwd: &'a [u8],
}

impl Surroundings<'_> {
    fn walk(&self, path: &[u8]) -> Walk {
        Walk::new(&paths::from_bytes(self.cwd).join(paths::from_bytes(path)))
    }

    fn user_controls(&self, path: &[u8]) -> bool {
        !path.starts_with(b"/") || self.walk(path).check_beyond(self.user).is_err()
    }

    fn any_place(value: &[u8], gaps: &[u8], holds: impl Fn(&[u8]) -> bool) -> bool {
        let mut places = value.split(|byte| gaps.contains(byte));
        places.by_ref().take(MAX_PLACES).any(holds) || places.next().is_some()
    }

    /// A script may hand any variable of its own to `eval`, or run it as a command.
    fn could_be_run(&self, value: &[u8]) -> bool {
        let is_user_s_file = |word: &[u8]| {
            let walk = self.walk(word);
            walk.found().is_some_and(|found| found.is_file())
                && walk.check_beyond(self.user).is_err()
        };
        let program = value.split(|byte| *byte == b' ').next().unwrap_or_default();
        value.iter().any(|byte| b";|<>`\n".contains(byte))
            || value.windows(2).any(|pair| matches!(pair, b"$(" | b"${" | b"&&" | b"& "))
            || kinds::is_launcher(program)
            || Self::any_place(value, b": =", |word| word.contains(&b'/') && is_user_s_file(word))
    }

    /// `None` for what a stock sudo passes.
    fn effect(&self, name: &[u8], value: &[u8]) -> Option<Effect> {
        let [stock, stock_if_plain, harmless, _, name_a_place] = &*LISTS;
        let loads_code_if = |holds: bool| holds.then_some(Effect::LoadsCode);
        let is_own_library = |path: &[u8]| {
            OWN_LIBRARIES.iter().any(|own| own.as_bytes() == paths::basename(path))
                && !self.user_controls(path)
        };
        match name {
            b"PATH" => Self::any_place(value, b":", |dir| self.user_controls(dir))
                .then_some(Effect::RedirectsHelpers),
            b"HOME" | b"SHELL" => loads_code_if(self.user_controls(value)),
            b"TZ" => loads_code_if(value.windows(2).any(|pair| pair == b"..")),
            b"LD_PRELOAD" if !Self::any_place(value, b": ", |path| !is_own_library(path)) => None,
            _ if stock.have(name) => None,
            _ if stock_if_plain.have(name) => {
                loads_code_if(value.iter().any(|byte| b"/%$`".contains(byte)))
            }
            // `PAGER=` and `PAGER=cat` are how scripts turn paging off.
            _ if name.ends_with(b"PAGER") && matches!(value, b"" | b"cat") => {
                Some(Effect::Unspecified)
            }
            _ if harmless.have(name) => Some(Effect::Unspecified),
            _ if always_loads_code(name) || self.could_be_run(value) => Some(Effect::LoadsCode),
            _ if name_a_place.have(name)
                && Self::any_place(value, b":", |path| self.may_be_user_s_place(path)) =>
            {
                Some(Effect::LoadsCode)
            }
            _ => Some(Effect::Unspecified),
        }
    }

    /// A relative word may be no path at all, as in `APP_ENV=production`.
    fn may_be_user_s_place(&self, path: &[u8]) -> bool {
        let walk = self.walk(path);
        (path.contains(&b'/') || walk.found().is_some()) && walk.check_beyond(self.user).is_err()
    }

    /// The entries of `environment` that a stock sudo would not have passed. `by_user` tells those
    /// that the user supplied. Of the others only what loads code is worth a record.
    pub fn unusual(
        &self,
        environment: &[Vec<u8>],
        by_user: impl Fn(&[u8]) -> bool,
    ) -> Vec<Variable> {
        let of_the_host = LazyLock::new(host_environment);
        let mut found = Vec::new();
        for entry in environment {
            let (name, value) = split(entry);
            let by_user = by_user(entry);
            if !by_user && !always_loads_code(name) {
                continue;
            }
            if let Some(effect) = self.effect(name, value)
                && (by_user || effect == Effect::LoadsCode)
                && !of_the_host.contains(entry)
            {
                found.push(Variable {
                    name: name.into(),
                    value: value.into(),
                    effect: effect.into(),
                    by_user,
                });
            }
        }
        found
    }
}

fn split(entry: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = entry.splitn(2, |byte| *byte == b'=');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// For the record of an exec whose environment changed under way: what it has that `decided` had not.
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

/// What pam_env gives every session is root's choice.
fn host_environment() -> Vec<Vec<u8>> {
    let text = std::fs::read_to_string("/etc/environment").unwrap_or_default();
    let entry = |line: &str| {
        let (name, value) = line.trim().trim_start_matches("export ").split_once('=')?;
        Some(format!("{name}={}", value.trim_matches(['"', '\''])).into_bytes())
    };
    text.lines().filter_map(entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn effect(entry: &str) -> Option<Effect> {
        let user = Credentials { uid: 61_999, gid: 61_999, groups: Vec::new() };
        let found = Surroundings { user: &user, cwd: b"/" }.unusual(&[entry.into()], |_| true);
        found.first().map(Variable::effect)
    }

    #[test]
    fn variables_are_told_by_name_and_by_where_they_lead() {
        for stock in [
            "HOME=/root",
            "HOME=/nonexistent",
            "SHELL=/bin/sh",
            "PATH=/usr/bin:/bin",
            "LANG=C.UTF-8",
            "TZ=Europe/Oslo",
            "LS_COLORS=di=01;34",
            "SUDO_COMMAND=/bin/sh -c a;b",
        ] {
            assert_eq!(effect(stock), None, "{stock}");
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
        ] {
            assert_eq!(effect(code), Some(Effect::LoadsCode), "{code}");
        }
        for path in ["PATH=/tmp:/bin", "PATH=/bin:", "PATH=.:/bin"] {
            assert_eq!(effect(path), Some(Effect::RedirectsHelpers), "{path}");
        }
    }
}
