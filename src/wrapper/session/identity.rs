//! Settling who the session is, from the process's ids, the flags and sshd's word.

use super::{launch::Environment, origin::Origin};
use crate::{
    base::error::{Context, Result},
    config::wrapper_flags::Cli,
    host::accounts,
    sys::credentials::Credentials,
    wrapper::privilege::{Identity, Privilege},
};
use nix::unistd::{Gid, Uid, User, getgid, getgroups, getuid};

pub fn establish(
    cli: &Cli,
    privilege: Privilege,
    origin: &Origin,
    environment: &Environment,
) -> Result<Identity> {
    let groups =
        getgroups().context("cannot read the groups")?.into_iter().map(Gid::as_raw).collect();
    let own = Credentials { uid: getuid().as_raw(), gid: getgid().as_raw(), groups };
    if privilege == Privilege::Root
        && (cli.user.is_some() || cli.user_uid.is_some() || cli.user_gid.is_some())
    {
        return from_flags(cli, &own);
    }
    // Several names can share a uid. Which of them logged in is known only to sshd.
    let claimed = match privilege {
        Privilege::Setuid if origin.sshd.is_none() => None,
        _ => origin.login_name.clone().or(cli.user.clone()).or(environment.text("LOGNAME")),
    };
    let first_name = accounts::name_of(own.uid);
    // A static build cannot look up a user from a directory, but sshd has.
    let only_sshd_knows = |name: &String| {
        origin.login_name.is_some()
            && first_name == own.uid.to_string()
            && matches!(accounts::by_name(name), Ok(None))
    };
    let name = claimed
        .filter(|name| accounts::is_name_of(name, own.uid) || only_sshd_knows(name))
        .unwrap_or(first_name.clone());
    let claims_other = cli.user.as_ref().is_some_and(|user| *user != name)
        || cli.user_uid.is_some_and(|uid| uid != own.uid)
        || cli.user_gid.is_some_and(|gid| gid != own.gid);
    if claims_other {
        bail!(
            "you are {name} (uid {}, gid {}); only root may start a session for another",
            own.uid,
            own.gid
        );
    }
    let home = accounts::by_name(&name).ok().flatten().map(|user| user.dir);
    Ok(Identity { name, credentials: own, home, differs: privilege == Privilege::Setuid })
}

fn from_flags(cli: &Cli, own: &Credentials) -> Result<Identity> {
    let name =
        cli.user.clone().unwrap_or_else(|| accounts::name_of(cli.user_uid.unwrap_or(own.uid)));
    let known = accounts::by_name(&name)?;
    let uid = cli.user_uid.map(Uid::from_raw).or(known.as_ref().map(|user| user.uid));
    let gid = cli.user_gid.map(Gid::from_raw).or(known.as_ref().map(|user| user.gid));
    let (Some(uid), Some(gid)) = (uid, gid) else {
        bail!(
            "there is no user named {name}; give --user-uid and --user-gid for one that the host does not know"
        );
    };
    // A name lends its groups only to its own uid.
    let known: Option<User> = known.filter(|user| user.uid == uid);
    let credentials = match &known {
        _ if (uid.as_raw(), gid.as_raw()) == (own.uid, own.gid) => own.clone(),
        Some(_) => accounts::credentials(&name, uid, gid)?,
        None => Credentials { uid: uid.as_raw(), gid: gid.as_raw(), groups: vec![gid.as_raw()] },
    };
    Ok(Identity {
        name,
        differs: credentials != *own,
        credentials,
        home: known.map(|user| user.dir),
    })
}
