//! The host's name, the kernel's release, and the notification to systemd.

use super::root_files::RootPath;
use std::os::unix::net::UnixDatagram;

/// The host's name in lower case, as rules match it.
pub fn host_name() -> Option<String> {
    Some(nix::unistd::gethostname().ok()?.to_str()?.to_lowercase())
}

pub fn kernel_release() -> String {
    RootPath::fixed("/proc/sys/kernel/osrelease").read_text().unwrap_or_default().trim().into()
}

pub fn kernel_is_older_than(version: [u32; 2]) -> bool {
    kernel_release().split(['.', '-']).take(2).flat_map(str::parse::<u32>).lt(version)
}

/// Tells systemd, if it started this service, that the service is ready.
pub fn notify_ready() {
    if let Some(manager) = std::env::var_os("NOTIFY_SOCKET") {
        let _ = UnixDatagram::unbound().and_then(|socket| socket.send_to(b"READY=1", manager));
    }
}
