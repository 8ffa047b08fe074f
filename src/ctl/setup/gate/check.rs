//! `sessionctl gate check`: the decision that the PAM module asks for when a user's process outside
//! any supervised login is about to gain privilege. It runs as root, as a child of that process.

use super::pam_files;
use crate::{files::Files, operator_record};
use base::{logging, text::sanitized};
use config::wrapper::WrapperConfig;
use host::{accounts, gate, peer::Peer, procfs::Process, registry::Registry};
use nix::{
    sys::resource::{Resource, getrlimit},
    unistd::{Group, Pid, geteuid},
};
use rpc::{
    Client, REVISION, Source, Trust,
    proto::{Exec, Login, Verdict, event::What},
};
use std::time::Duration;
use sys::{
    pam_protocol::{ANSWER_PASS, ANSWER_REFUSE, ANSWER_UNDECIDED},
    process,
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// The limits on the part of the command line that is recorded.
const MAX_ARGUMENTS: usize = 64;
const MAX_ARGUMENT_BYTES: usize = 1024;

/// The process that wants privilege.
struct GatedProcess {
    uid: u32,
    process: Process,
}

/// Decides on a process. `uid` is the user who started the program that called PAM.
pub fn answer(uid: u32) -> u8 {
    // The user chose the resource limits, and a low one must not make a lookup fail.
    process::raise_limits();
    let gated = match uid {
        0 => match client_of_polkit_helper() {
            Some(gated) => gated,
            None => return ANSWER_PASS,
        },
        _ => GatedProcess { uid, process: Process(Pid::parent()) },
    };
    let (config, groups) = match Files::default().wrapper() {
        Ok(config) => {
            let groups = config.supervised_groups();
            (config, groups)
        }
        // An error in root's file must neither open the gate nor disable sudo for everybody.
        Err(fault) if fault.line.is_some() => (
            WrapperConfig::default(),
            gate::installed_services().flat_map(pam_files::groups_in).collect(),
        ),
        Err(fault) => return refuse(&format!("cannot tell whether you are supervised: {fault}")),
    };
    let gids = gated.process.status().map(|status| status.access.groups).unwrap_or_default();
    let account = accounts::by_uid(gated.uid);
    // A static build cannot query a directory service, but the PAM lines after the module's can.
    // They refuse every client of polkit's helper, so one whose groups are all local passes here.
    let is_missing = |name: &String| !matches!(Group::from_name(name), Ok(Some(_)));
    let is_nameless = |gid: &u32| !matches!(Group::from_gid((*gid).into()), Ok(Some(_)));
    let lacks_a_name = account.is_none()
        || (groups.iter().any(is_missing) && (uid != 0 || gids.iter().any(is_nameless)));
    match account.and_then(|account| gate::is_supervised(&account, &gids, &groups)) {
        Some(true) => decide(&gated, &config),
        _ if cfg!(target_feature = "crt-static") && lacks_a_name => ANSWER_UNDECIDED,
        Some(false) => ANSWER_PASS,
        None => refuse("cannot tell whether you are supervised, since the name service fails"),
    }
}

/// The client of polkit's helper, which systemd starts as root with the client's connection as
/// standard input. `None` if the client is root, or is inside a supervised login.
fn client_of_polkit_helper() -> Option<GatedProcess> {
    let peer = Peer::of(std::io::stdin()).ok().filter(|peer| peer.uid != 0)?;
    let is_in_a_login = peer.inspect(|process| {
        let may_gain_privilege = !process.status().ok()?.no_new_privs;
        Some(Registry::system().login_of(process)?.is_some() && may_gain_privilege)
    });
    (is_in_a_login != Some(true))
        .then_some(GatedProcess { uid: peer.uid, process: Process(peer.pid) })
}

fn refuse(why: &str) -> u8 {
    logging::print_error("session-wrapper", why);
    ANSWER_REFUSE
}

/// Whether the limits that could not be raised let this process reach the daemon and leave a record.
fn has_room_to_work() -> bool {
    process::descriptor_limit() >= 64
        && getrlimit(Resource::RLIMIT_FSIZE).is_ok_and(|(bytes, _)| bytes >= 1 << 20)
}

/// Decides for a supervised user, and records the decision.
fn decide(gated: &GatedProcess, config: &WrapperConfig) -> u8 {
    let (user, program) = (accounts::name_of(gated.uid), describe(gated.process));
    let name = sanitized(&program.command);
    let endpoint = config.endpoint();
    let login = Login { user: user.clone(), revision: REVISION, ..Login::default() };
    let timeout = config.authorization_timeout_ms.map_or(DEFAULT_TIMEOUT, Duration::from);
    // The process is setuid, so its groups are looked up and not taken from it.
    let account = accounts::by_uid(gated.uid);
    let ids = account.and_then(|found| accounts::credentials(&user, found.uid, found.gid).ok());
    let is_rescued = config
        .is_rescue_user(&user, &ids.map(|ids| ids.all_groups()).unwrap_or_default())
        && geteuid().is_root()
        && has_room_to_work()
        && Client::new(endpoint.clone(), Trust::Anyone, login.clone(), timeout, None)
            .is_ok_and(|client| !client.daemon_answers(client.timeout));
    let (answer, verdict) = if is_rescued {
        let message = "a rescue user passes the gate while no daemon answers".into();
        (ANSWER_PASS, Verdict { message, ..Verdict::allow(Source::Rescue) })
    } else {
        let why = "a supervised user can gain privilege only inside a supervised login";
        let advice =
            "a job that needs it has to run through session-wrapper, as with SHELL in a crontab";
        (
            refuse(&format!("{name}: refused by the gate: {why}; {advice}")),
            Verdict::deny(Source::Gate, why),
        )
    };
    if is_rescued {
        logging::report_rescue(&user, &format!("{name} passed the gate"));
    }
    logging::divert_to_syslog();
    let outcome = if is_rescued { "passed" } else { "was refused by" };
    tracing::warn!(
        "{name} (pid {}) of {user} {outcome} the gate: {}",
        program.pid,
        verdict.message
    );
    if let Err(error) = operator_record::send(&endpoint, login, What::Gate(program), Some(verdict))
    {
        tracing::warn!("this is not in the audit log: {error}");
    }
    answer
}

fn describe(process: Process) -> Exec {
    let truncated = |mut word: Vec<u8>| {
        word.truncate(MAX_ARGUMENT_BYTES);
        word
    };
    let argv = process.command_line().unwrap_or_default();
    Exec {
        command: process.link("exe").unwrap_or_default(),
        args: argv.into_iter().skip(1).take(MAX_ARGUMENTS).map(truncated).collect(),
        pid: process.0.as_raw() as u32,
        ..Exec::default()
    }
}
