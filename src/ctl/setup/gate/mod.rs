//! `sessionctl gate`. While the gate is on, a supervised user's process that has no supervisor
//! cannot gain privilege through PAM, and no process of theirs can through polkit's services.

mod check;
mod pam_files;
mod polkit;
mod turned_off;

use super::shared_accounts::SharedAccount;
use crate::{
    files::Files,
    findings::Findings,
    operator_record::{self, Change},
};
use base::error::{Context, Result};
use host::{
    gate::{self, MODULE_NAME, is_wrapper, module_directory},
    pam,
    root_files::RootPath,
};
use pam_files::GateLines;
use serde::Serialize;
use std::path::Path;

const MODULE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/pam_session_wrapper.so"));
const REMEDY: &str = "sessionctl gate on";

#[derive(clap::Subcommand)]
pub enum GateCommand {
    /// Refuse sudo, su, doas and polkit to supervised users outside their supervised logins
    On,
    /// Take the gate out of PAM's configuration
    Off,
    /// Say whether the gate is on, and for which services
    Status,
    /// For an upgrade and for triggers: turn the gate on or renew it, unless an operator has turned it off
    #[command(hide = true)]
    Renew,
    /// For the PAM module: decide on a process of this uid
    #[command(hide = true)]
    Check { uid: u32 },
}

#[derive(Serialize)]
struct GateStatus {
    on: bool,
    /// The services that ask the gate, and those that this host has but that do not.
    services: Vec<&'static str>,
    open_services: Vec<&'static str>,
    supervised_groups: Vec<String>,
    /// The problems that keep the gate from working, if it is on.
    faults: Vec<String>,
}

pub fn run(action: &GateCommand, files: &Files, json: bool) -> Result<()> {
    match action {
        GateCommand::Check { uid } => {
            crate::output::print(&[check::answer(*uid)]);
            return Ok(());
        }
        GateCommand::Renew if GateStatus::find().on => return turn_on(),
        GateCommand::Renew if turned_off::is_set() => {
            outln!(
                "The gate stays off, since an operator has turned it off. To turn it on, run: {REMEDY}"
            );
            return turned_off::set();
        }
        GateCommand::Renew => {
            switch(files, "on", turn_on)?;
            outln!(
                "Supervised users now get sudo only inside a login. For their cron jobs and user units, see gate.md."
            );
        }
        GateCommand::On | GateCommand::Off if !nix::unistd::geteuid().is_root() => {
            bail!("only root can turn the gate on or off")
        }
        GateCommand::On => switch(files, "on", turn_on)?,
        GateCommand::Off => switch(files, "off", turn_off)?,
        GateCommand::Status => {}
    }
    let status = GateStatus::find();
    if json {
        crate::output::print_json(&status);
    } else {
        status.print();
    }
    Ok(())
}

/// The module's path, and the PAM lines that call it.
fn expected_setup() -> Result<(RootPath, GateLines)> {
    let module = module_directory()?.entry(MODULE_NAME);
    let sessionctl = std::env::current_exe().context("cannot find this program")?;
    let sessionctl =
        RootPath::checked(&sessionctl).context("others than root can replace this program")?;
    let lines =
        GateLines::new(&module, &sessionctl, &Files::default().wrapper()?.supervised_groups())?;
    Ok((module, lines))
}

fn switch(files: &Files, position: &str, work: fn() -> Result<()>) -> Result<()> {
    let was_on = GateStatus::find().on;
    let change = || if GateStatus::find().on == was_on { Change::Unchanged } else { Change::Done };
    operator_record::recorded(files, "gate", position, || work().map(|()| change())).map(drop)
}

fn turn_on() -> Result<()> {
    if !Path::new(pam::DIRECTORY).is_dir() {
        bail!("the gate needs PAM, and this host has no {}", pam::DIRECTORY);
    }
    let (module, lines) = expected_setup()?;
    // The module is installed before the lines that name it, and removed after them.
    module_directory()?.make_directory(0o755)?;
    RootPath::checked(&module_directory()?).context("others than root could replace the module")?;
    module.write_atomically(MODULE, 0o644).context(module.display())?;
    pam_files::add(&lines)?;
    polkit::add(&Files::default().wrapper()?.supervised_groups())?;
    turned_off::clear()
}

fn turn_off() -> Result<()> {
    let files = Files::default();
    let people = files.people().ok().or_else(|| files.last_good_people()).unwrap_or_default();
    let config = files.wrapper().unwrap_or_default();
    let needs_keys =
        |one: &SharedAccount| is_wrapper(&one.user.shell) && one.refuses_strangers(&config);
    if let Some(SharedAccount { user, .. }) =
        SharedAccount::all(&people).into_iter().find(needs_keys)
    {
        bail!(
            "the gate's module tells whose key has opened {0}, so everybody would be locked out of it; \
             first run `sessionctl disable {0}`, or take it out of people.yaml",
            user.name
        );
    }
    pam_files::remove()?;
    polkit::remove()?;
    let directory = module_directory()?;
    directory.entry(MODULE_NAME).remove_if_present()?;
    let _ = std::fs::remove_dir(&*directory);
    turned_off::set()
}

impl GateStatus {
    fn find() -> Self {
        let (services, open_services): (Vec<_>, Vec<_>) =
            gate::installed_services().partition(|service| gate::calls_gate_module(service));
        let config = Files::default().wrapper().unwrap_or_default();
        let mut status = Self {
            on: !services.is_empty(),
            services,
            open_services,
            supervised_groups: config.supervised_groups(),
            faults: Vec::new(),
        };
        if status.on {
            status.faults = status.find_faults();
        }
        status
    }

    fn find_faults(&self) -> Vec<String> {
        let mut faults = Vec::from_iter(polkit::fault(&self.supervised_groups));
        if !self.open_services.is_empty() {
            faults.push(gate::describe_open_services(&self.open_services));
        }
        match expected_setup() {
            Ok((module, _)) if !module.exists() => faults.push(format!(
                "{} is missing, so supervised users have no sudo even in their logins",
                module.display()
            )),
            Ok((_, lines)) if !self.services.iter().all(|service| lines.are_in(service)) => faults
                .push(
                    "the gate's lines in /etc/pam.d name other groups or paths than today's".into(),
                ),
            Ok(_) => {}
            Err(why) => faults.push(format!("the gate cannot be examined: {why}")),
        }
        faults
    }

    fn print(&self) {
        if !self.on {
            return outln!("the gate is off");
        }
        outln!("the gate is on, for {}", self.services.join(", "));
        let groups =
            self.supervised_groups.iter().map(|name| format!(", and for the group {name}"));
        outln!("it holds for users whose login shell is the wrapper{}", String::from_iter(groups));
        self.faults.iter().for_each(|fault| outln!("fault: {fault}; run `{REMEDY}` again"));
    }
}

/// Checks the gate for `doctor` and `enable`.
pub fn inspect(findings: &mut Findings) {
    let status = GateStatus::find();
    if !status.on && status.open_services.is_empty() {
        findings.warn(
            "this host has no PAM service for sudo or su, so the gate cannot guard them",
            "give supervised users no other way to gain privilege",
        );
    } else if !status.on {
        findings.fail(
            "the gate is off, so a supervised user can run sudo outside a login, as from cron or a user unit, with no rule and no record",
            REMEDY,
        );
    } else if status.faults.is_empty() {
        findings.ok("the gate is on");
    }
    status.faults.iter().for_each(|fault| findings.fail(fault, REMEDY));
}
