//! What `check`, `doctor` and `status` say about `network = false`.

use super::unix_services;
use crate::{
    findings::{Findings, Level},
    setup::installation::how_to_start,
};
use base::text::sanitized;
use config::wrapper::WrapperConfig;
use host::{accounts, gate::is_wrapper, network};
use kernel::{
    boundary::{self, OfflineAccount},
    offline_accounts, relaying_protocols,
};
use nix::unistd::Group;
use std::path::Path;

/// The accounts that have a boundary, and those that should have one.
pub fn accounts(config: &WrapperConfig) -> Vec<OfflineAccount> {
    let answer = network::ask(network::STATUS).unwrap_or_default();
    let mut all: Vec<OfflineAccount> = serde_json::from_str(&answer).unwrap_or_default();
    let remembered =
        boundary::remembered().into_iter().filter(|_| answer.is_empty()).map(accounts::name_of);
    for account in offline_accounts::listed(config).into_values().chain(remembered) {
        if all.iter().all(|held| held.account != account) {
            all.push(OfflineAccount::not_in_force(account));
        }
    }
    all
}

pub fn describe(one: &OfflineAccount) -> String {
    let OfflineAccount { account, refused_packets, .. } = one;
    sanitized(match one.in_force {
        true => format!("{account} has no network; {refused_packets} packets were refused"),
        false => format!("`network = false` is not in force for {account}, or nothing keeps it so"),
    })
}

pub fn check(findings: &mut Findings, config: &WrapperConfig, path: &Path) {
    let mut add = |level, what: String, remedy| {
        findings.add(level, error!("`network = false`: {what}").in_file(path), Some(remedy))
    };
    let listed = offline_accounts::listed(config);
    for name in listed.values() {
        let profile = config.profile.for_user(name, &accounts::groups_of(name).unwrap_or_default());
        if let Some(profile) = profile.filter(|one| one.only_records() || one.denies_confined()) {
            let what = format!(
                "under the {profile} profile, denied commands of {name} start, also under sudo"
            );
            add(Level::Warning, what, "give the account the profile `lockdown`");
        }
    }
    if listed.contains_key(&0) {
        let what = "it applies to root, whose sockets are those of the host's services".into();
        add(
            Level::Error,
            what,
            "put a block with `user = \"root\"` and `network = true` before it",
        );
    }
    for block in config.blocks_without_network() {
        for name in block.user.iter().flat_map(|users| &users.0) {
            if let Err(unknown) = accounts::existing(name) {
                add(Level::Warning, unknown.message, "name an account, and not a person in one");
            }
        }
        for name in block.group.iter().flat_map(|groups| &groups.0) {
            if !matches!(Group::from_name(name), Ok(Some(_))) {
                add(
                    Level::Warning,
                    format!("there is no group named {name}"),
                    "check the spelling",
                );
            }
        }
    }
}

pub fn doctor(findings: &mut Findings, config: &WrapperConfig) {
    if !nix::unistd::geteuid().is_root() {
        return;
    }
    let all = accounts(config);
    for module in relaying_protocols::loaded().into_iter().filter(|_| !all.is_empty()) {
        findings.fail(
            format_args!(
                "the kernel has the protocol {module}, whose packets pass `network = false`"
            ),
            &format!("modprobe -r {module}"),
        );
    }
    for one in all {
        if !one.in_force {
            let remedy = how_to_start("systemctl restart session-kernel", "sessionctl kernel run");
            findings.fail(describe(&one), &format!("{remedy}, and read its messages"));
            continue;
        }
        findings.ok(describe(&one));
        let Ok(Some(user)) = accounts::by_name(&one.account) else { continue };
        if !is_wrapper(&user.shell) {
            let what = format_args!("{} has no network, but is not supervised", user.name);
            findings.warn(what, &format!("sessionctl enable {}", user.name));
        }
        let services = findings.take(unix_services::open_to(&user)).unwrap_or_default();
        if !services.is_empty() {
            findings.add(
                Level::Note,
                error!("{} can reach these Unix sockets: {}", user.name, services.join(", ")),
                Some("see that none changes anything or leads to the network, or close it by its mode"),
            );
        }
    }
}
