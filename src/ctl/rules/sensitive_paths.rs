//! The places where reading or writing as root is as good as being root.

use host::paths::{self, PathWalk};
use std::path::Path;

/// Root's services, or root's own logins, take code or configuration from these. Most services
/// start as root, so all of `/etc` counts.
const CODE: &str = "/etc /usr /bin /sbin /lib /lib32 /lib64 /boot /opt /snap /root /dev /proc /run \
    /var/run /sys/kernel /sys/fs /sys/firmware /sys/module /var/spool/cron /var/spool/at \
    /var/spool/anacron /var/lib/dpkg /var/lib/apt /var/lib/rpm /var/lib/systemd /var/lib/polkit-1 \
    /var/lib/sudo /var/lib/docker /var/lib/containerd /var/lib/containers /var/lib/kubelet \
    /var/lib/snapd /var/lib/cloud /var/lib/dkms /var/lib/session-wrapper /var/cache/apt \
    /var/cache/debconf /var/cache/ldconfig";

/// These hold password hashes, private keys, or the raw content of disks and memory.
const SECRETS: &str = "/etc/shadow /etc/shadow- /etc/gshadow /etc/gshadow- /etc/security/opasswd \
    /etc/ssh/ssh_host_rsa_key /etc/ssh/ssh_host_ecdsa_key /etc/ssh/ssh_host_ed25519_key \
    /etc/ssl/private /etc/pki/tls/private /etc/letsencrypt /etc/krb5.keytab /etc/sssd \
    /etc/wireguard /etc/kubernetes /etc/session-wrapper /root /dev /run/credentials /run/secrets \
    /var/backups/shadow.bak /var/lib/sss /var/lib/docker /var/lib/session-wrapper";

/// The exceptions to both lists.
const HARMLESS: &str =
    "/etc/motd /etc/motd.d /etc/issue /etc/issue.net /etc/hosts /dev/null /dev/zero /dev/shm";

/// Whether root's services take code or configuration from `path`, or from somewhere below it.
pub fn holds_code(path: &Path) -> bool {
    overlaps(CODE, path)
}

/// Whether root's secrets are in `path`, or somewhere below it.
pub fn holds_secrets(path: &Path) -> bool {
    overlaps(SECRETS, path)
}

fn overlaps(places: &str, path: &Path) -> bool {
    [path, &PathWalk::new(path).resolved].into_iter().any(|path| {
        !HARMLESS.split(' ').any(|harmless| path.starts_with(harmless))
            && places
                .split(' ')
                .any(|place| path.starts_with(place) || Path::new(place).starts_with(path))
    })
}

/// The listed places whose names begin with `prefix`, as `/etc/shadow` does with `/etc/sh`.
pub fn beginning_with(prefix: &[u8]) -> impl Iterator<Item = &Path> {
    let places = SECRETS.split(' ').chain(CODE.split(' ')).map(Path::new);
    places.filter(move |place| paths::to_bytes(place).starts_with(prefix))
}
