//! `trusted_dirs` as the kernel enforces it, through Landlock.

use super::root_files::RootPath;
use base::{
    error::{Context, Result},
    values::AbsolutePath,
};
use landlock::{
    AccessFs, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr, RulesetCreatedAttr,
};
use std::os::fd::OwnedFd;

const UNSUPPORTED: &str = "trusted_dirs needs Landlock, which this kernel lacks or has turned off";

/// A ruleset under which files can be executed in `dirs` and nowhere else.
pub fn ruleset(dirs: &[AbsolutePath]) -> Result<OwnedFd> {
    let ruleset = Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(AccessFs::Execute);
    // Every ruleset forbids moving a file to another directory unless it grants `Refer`, which
    // exists since Linux 5.19.
    let ruleset =
        ruleset.map_err(|_| error!("{UNSUPPORTED}"))?.set_compatibility(CompatLevel::BestEffort);
    let mut ruleset =
        ruleset.handle_access(AccessFs::Refer).and_then(Ruleset::create).context(UNSUPPORTED)?;
    let everywhere = (RootPath::fixed("/"), AccessFs::Refer);
    for (dir, access) in
        dirs.iter().map(|dir| (RootPath::configured(dir), AccessFs::Execute)).chain([everywhere])
    {
        let rule = PathBeneath::new(dir.handle().context("trusted_dirs")?, access);
        ruleset =
            ruleset.add_rule(rule).context(format_args!("trusted_dirs: {}", dir.display()))?;
    }
    Option::from(ruleset).ok_or_else(|| error!("{UNSUPPORTED}"))
}
