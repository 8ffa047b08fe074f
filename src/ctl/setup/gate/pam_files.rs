//! Putting the gate's lines into PAM's configuration, and taking them out again.

use base::error::{Context, Result};
use host::{
    gate::{MODULE_NAME, gets_keys_from_sshd, installed_services},
    pam::{self, DIRECTORY, VENDOR_DIRECTORY},
    root_files::RootPath,
};
use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    process::{Command, Stdio},
};

const PAM_AUTH_UPDATE: &str = "/usr/sbin/pam-auth-update";
const PROFILE_NAME: &str = "session-wrapper";
const PROFILES: &str = "/usr/share/pam-configs";
const FALLBACK: &str = "pam_succeed_if.so quiet use_uid";

/// The gate's PAM lines, without the leading `account` or `session`.
pub struct GateLines {
    account: [String; 3],
    session: String,
}

impl GateLines {
    /// Builds the lines. If the module cannot load or cannot run `sessionctl`, the other two
    /// account lines refuse only supervised users. So a missing file neither opens the gate nor
    /// locks all out.
    pub fn new(module: &Path, sessionctl: &Path, supervised_groups: &[String]) -> Result<Self> {
        let call = format!("{} {}", module.display(), sessionctl.display());
        if call.split_whitespace().count() != 2 || call.contains(['#', '[', '\\']) {
            bail!("PAM's configuration cannot hold the path {}", sessionctl.display());
        }
        let in_no_group = supervised_groups.iter().map(|name| match name.contains(' ') {
            true => format!(" user notingroup [{name}]"),
            false => format!(" user notingroup {name}"),
        });
        Ok(Self {
            account: [
                format!("[success=2 module_unknown=ignore default=die] {call}"),
                // polkit's helper may start as root, and these lines cannot see for whom.
                format!("[success=1 default=ignore] {FALLBACK} uid = 0 service != polkit-1"),
                format!(
                    "requisite {FALLBACK} uid != 0 shell !~ */session-wrapper{}",
                    String::from_iter(in_no_group)
                ),
            ],
            session: format!("[success=ignore module_unknown=ignore default=die] {call}"),
        })
    }

    /// The pam-auth-update profile. It goes first, since an earlier module could end the stack.
    fn profile(&self) -> String {
        format!(
            "Name: session-wrapper's gate: no privilege outside a supervised login\nDefault: no\n\
             Priority: 4096\nAccount-Type: Primary\nAccount:\n\t{}\nSession-Type: Additional\nSession:\n\t{}\n",
            self.account.join("\n\t"),
            self.session
        )
    }

    fn text(&self) -> String {
        let account = self.account.iter().map(|line| format!("account {line}\n"));
        String::from_iter(account) + &format!("session {}\n", self.session)
    }

    /// Whether a service's stack begins with exactly these lines.
    pub fn are_in(&self, service: &str) -> bool {
        let (wanted, stack) = (pam::parse(&self.text()), pam::stack(service));
        let account = stack.iter().filter(|line| line.kind == "account");
        account.take(3).eq(&wanted[..3]) && stack.contains(&wanted[3])
    }
}

/// The supervised groups, as the lines in a service's stack name them.
pub fn groups_in(service: &str) -> Vec<String> {
    let stack = pam::stack(service);
    let from_the_gate = stack
        .iter()
        .filter(|line| line.kind == "account")
        .skip_while(|line| !line.is_for(MODULE_NAME));
    let pairs = from_the_gate.take(3).flat_map(|line| line.arguments.windows(2));
    pairs.filter(|pair| pair[0] == "notingroup").map(|pair| pair[1].clone()).collect()
}

pub fn add(lines: &GateLines) -> Result<()> {
    if let Err(why) = add_with_pam_auth_update(lines) {
        tracing::info!("editing the services' own files, since {why}");
    }
    // pam-auth-update skips hand-edited files, and a service need not include the common files.
    for service in installed_services().filter(|service| !lines.are_in(service)) {
        put_first(service, &lines.text())?;
    }
    // This is how the wrapper learns with which key somebody has logged in.
    let own_line = pam::service_text("sshd").map(|text| text.contains(MODULE_NAME));
    if own_line.is_some_and(|has_line| has_line || !gets_keys_from_sshd()) {
        put_first("sshd", &format!("session {}\n", lines.session))?;
    }
    Ok(())
}

fn put_first(service: &str, lines: &str) -> Result<()> {
    let text = without_the_gate(&pam::service_text(service).unwrap_or_default());
    let header =
        if text.starts_with("#%PAM") { text.find('\n').map_or(0, |end| end + 1) } else { 0 };
    rewrite(service, &[&text[..header], lines, &text[header..]].concat())
}

fn add_with_pam_auth_update(lines: &GateLines) -> Result<()> {
    let common = pam::stack("common-account");
    if !Path::new(PAM_AUTH_UPDATE).exists() || pam::service_text("common-account").is_none() {
        bail!("this host has no pam-auth-update");
    }
    // pam-auth-update would replace that line by the gate, and no module would admit anybody.
    if common.first().is_some_and(|line| line.is_for("pam_permit.so")) {
        bail!("common-account has no primary module");
    }
    if lines.session.contains("end") {
        bail!("pam-auth-update would replace `end` in the module's path");
    }
    let profile = RootPath::fixed(PROFILES).entry(PROFILE_NAME);
    profile.write_atomically(lines.profile().as_bytes(), 0o644).context(profile.display())?;
    run_pam_auth_update("--enable")
}

fn run_pam_auth_update(option: &str) -> Result<()> {
    let mut tool = Command::new(PAM_AUTH_UPDATE);
    tool.args(["--package", option, PROFILE_NAME]).stdin(Stdio::null()).env_clear();
    tool.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("DEBIAN_FRONTEND", "noninteractive");
    let output = tool.output().context(PAM_AUTH_UPDATE)?;
    if !output.status.success() {
        bail!("{PAM_AUTH_UPDATE} fails: {}", String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(())
}

pub fn remove() -> Result<()> {
    let profile = RootPath::fixed(PROFILES).entry(PROFILE_NAME);
    if profile.exists() {
        if let Err(why) = run_pam_auth_update("--remove") {
            tracing::info!("editing the files directly, since {why}");
        }
        profile.remove().context(profile.display())?;
    }
    for entry in fs::read_dir(DIRECTORY).into_iter().flatten().flatten() {
        let service = entry.file_name().to_string_lossy().into_owned();
        let text = pam::service_text(&service).unwrap_or_default();
        let rest = without_the_gate(&text);
        if rest == text {
            continue;
        }
        if RootPath::fixed(VENDOR_DIRECTORY)
            .entry(&service)
            .read_text()
            .is_ok_and(|own| own == rest)
        {
            // Without the gate's lines, the file is only a copy of the package's file.
            fs::remove_file(entry.path()).context(entry.path().display())?;
        } else {
            rewrite(&service, &rest)?;
        }
    }
    Ok(())
}

fn rewrite(service: &str, text: &str) -> Result<()> {
    let named = RootPath::fixed(DIRECTORY).entry(service);
    // One service's file is often a link to another's.
    let path = RootPath::from_operator(named.canonicalize().unwrap_or(named.to_path_buf()));
    let mode = path.metadata().map_or(0o644, |found| found.mode() & 0o777);
    path.write_atomically(text.as_bytes(), mode).context(path.display())
}

fn without_the_gate(text: &str) -> String {
    let mut fallbacks_left = 0;
    let is_kept = |line: &&str| {
        let is_ours = !line.trim_start().starts_with('#') && line.contains(MODULE_NAME);
        let is_fallback = fallbacks_left > 0 && line.contains(FALLBACK);
        fallbacks_left = match (is_ours, is_fallback) {
            (true, _) if line.starts_with("account") => 2,
            (_, true) => fallbacks_left - 1,
            _ => 0,
        };
        !is_ours && !is_fallback
    };
    text.split_inclusive('\n').filter(is_kept).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_the_gate_leaves_the_other_lines() {
        let module = Path::new("/lib").join(MODULE_NAME);
        let lines = GateLines::new(&module, Path::new("/bin/sessionctl"), &["domain users".into()])
            .unwrap();
        let own =
            format!("account sufficient {FALLBACK} uid = 0\n# {MODULE_NAME}\n@include common");
        assert_eq!(without_the_gate(&(lines.text() + &own)), own);
        assert_eq!(pam::parse(&lines.text())[2].arguments.last().unwrap(), "domain users");
        assert!(GateLines::new(&module, Path::new("/my tools/sessionctl"), &[]).is_err());
    }
}
