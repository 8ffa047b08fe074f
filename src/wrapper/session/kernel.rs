//! Puts a login under the kernel layer, or refuses it if the layer is required but missing.

use super::{origin::LoginKind, plan::LoginPlan};
use crate::{privilege::Privilege, rescue_use};
use base::error::{Context, Result};
use config::wrapper::KernelLayer;
use host::kernel_layer;
use nix::unistd::Pid;
use sys::pidfd::PidFd;

/// Marks the waiting shell, and this process so that its helpers inherit the mark. Call this before
/// the first thread is started.
pub fn enter(plan: &LoginPlan, session: &str, shell: Pid) -> Result<()> {
    let setting = plan.settings.config.kernel_layer();
    if setting == KernelLayer::Off
        || (setting == KernelLayer::Optional && !kernel_layer::is_loaded())
    {
        return Ok(());
    }
    match mark(plan, session, shell) {
        Err(error) if setting == KernelLayer::Optional || plan.settings.is_rescue_user => {
            let fault = format!("this login is without the kernel layer: {error}");
            tracing::warn!("{fault}");
            if setting != KernelLayer::Optional {
                rescue_use::note(&plan.identity.name, fault);
            }
            Ok(())
        }
        marked => marked.context("session refused, since the kernel layer is required"),
    }
}

fn mark(plan: &LoginPlan, session: &str, shell: Pid) -> Result<()> {
    if plan.privilege == Privilege::None {
        bail!("an unprivileged wrapper cannot use it");
    }
    if !kernel_layer::is_loaded() {
        match kernel_layer::why_unavailable() {
            Some((cause, _)) => bail!("{cause}"),
            None => bail!("it is not loaded; see `systemctl status session-kernel`"),
        }
    }
    let (uid, lists) =
        (plan.identity.credentials.uid, plan.settings.supervision.profile.deny_lists());
    // Running the wrapper by hand does not make somebody a supervised user.
    if plan.origin.kind != LoginKind::Other {
        kernel_layer::register(uid, lists)?;
    }
    for process in [shell, Pid::this()] {
        kernel_layer::mark(&PidFd::open(process).context("cannot start")?, uid, lists, session)?;
    }
    Ok(())
}
