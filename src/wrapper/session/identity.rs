//! Determines the session's user from the process's ids, the flags and sshd's login name.

use super::{
    launch::SessionEnvironment,
    origin::{LoginName, LoginOrigin},
};
use crate::privilege::{Identity, Privilege};
use base::error::{Context, Result};
use config::wrapper_flags::WrapperFlags;
use host::accounts;
use nix::unistd::{Gid, Uid, User, getgid, getgroups, getuid};
use sys::credentials::Credentials;

pub fn establish(
    flags: &WrapperFlags,
    privilege: Privilege,
    origin: &LoginOrigin,
    environment: &SessionEnvironment,
) -> Result<Identity> {
    let groups =
        getgroups().context("cannot read the groups")?.into_iter().map(Gid::as_raw).collect();
    let own = Credentials { uid: getuid().as_raw(), gid: getgid().as_raw(), groups };
    if privilege == Privilege::Root
        && (flags.user.is_some() || flags.user_uid.is_some() || flags.user_gid.is_some())
    {
        return from_flags(flags, &own);
    }
    let typed_name = match (&origin.name, privilege) {
        // sshd looked the name up for this uid, even if the name service cannot do so now.
        (LoginName::InTitle(name), _) if !belongs_to_another_user(name, own.uid) => {
            Some(name.clone())
        }
        (LoginName::InTitle(_), _) => None,
        // Several names can share a uid, and a setuid wrapper cannot trust the caller's claim.
        (LoginName::Unknown, Privilege::Setuid) => None,
        _ => {
            let claimed = flags.user.clone().or(environment.text("LOGNAME"));
            claimed.filter(|name| accounts::is_name_of(name, own.uid))
        }
    };
    let typed_name = typed_name.unwrap_or_else(|| accounts::name_of(own.uid));
    let (name, account) = accounts::canonical(&typed_name, own.uid);
    let claims_other = flags.user.as_ref().is_some_and(|user| *user != name && *user != typed_name)
        || flags.user_uid.is_some_and(|uid| uid != own.uid)
        || flags.user_gid.is_some_and(|gid| gid != own.gid);
    if claims_other {
        bail!(
            "you are {name} (uid {}, gid {}); only root may start a session for another",
            own.uid,
            own.gid
        );
    }
    let home = accounts::by_name(&name).ok().flatten().map(|user| user.dir);
    let needs_switch = privilege == Privilege::Setuid;
    Ok(Identity { name, typed_name, account, credentials: own, home, needs_switch })
}

fn belongs_to_another_user(name: &str, uid: u32) -> bool {
    matches!(accounts::by_name(name), Ok(Some(user)) if user.uid.as_raw() != uid)
}

fn from_flags(flags: &WrapperFlags, own: &Credentials) -> Result<Identity> {
    let name =
        flags.user.clone().unwrap_or_else(|| accounts::name_of(flags.user_uid.unwrap_or(own.uid)));
    let known = accounts::by_name(&name)?;
    let uid = flags.user_uid.map(Uid::from_raw).or(known.as_ref().map(|user| user.uid));
    let gid = flags.user_gid.map(Gid::from_raw).or(known.as_ref().map(|user| user.gid));
    let (Some(uid), Some(gid)) = (uid, gid) else {
        bail!(
            "there is no user named {name}; give --user-uid and --user-gid for one that the host does not know"
        );
    };
    // The account's groups are used only if the uid is that account's own.
    let known: Option<User> = known.filter(|user| user.uid == uid);
    let credentials = match &known {
        _ if (uid.as_raw(), gid.as_raw()) == (own.uid, own.gid) => own.clone(),
        Some(_) => accounts::credentials(&name, uid, gid)?,
        None => Credentials { uid: uid.as_raw(), gid: gid.as_raw(), groups: vec![gid.as_raw()] },
    };
    let typed_name = name;
    let (name, account) = match &known {
        Some(_) => accounts::canonical(&typed_name, uid.as_raw()),
        None => (typed_name.clone(), typed_name.clone()),
    };
    Ok(Identity {
        name,
        typed_name,
        account,
        needs_switch: credentials != *own,
        credentials,
        home: known.map(|user| user.dir),
    })
}
