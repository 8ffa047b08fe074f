//! Who calls about a request for approval, and whether they may see or answer it.

use crate::{
    authorize::{approval_store::StoredRequest, party::Party},
    state::Daemon,
};
use base::error::{Error, Result};
use host::accounts;
use people::{Credential, People, Person, Signed};
use rpc::proto::ApprovalsCall;

pub struct Approver {
    pub name: String,
    party: Party,
    /// Their uids, which the name service may no longer know.
    uids: Vec<u32>,
    /// These are the present ones. Those of an open login may have been taken away, and a grant may
    /// come from the very user who asks.
    groups: Vec<String>,
}

impl Approver {
    fn of_person(person: Person) -> Result<Self> {
        let mut groups = accounts::groups_of(&person.name)?;
        groups.retain(|group| person.may_have(group));
        groups.extend(person.groups);
        let party = Party { names: vec![person.name.clone()], keys: Vec::new() };
        Ok(Self { name: person.name, party, uids: Vec::new(), groups })
    }

    pub fn of_signature(
        Signed { person, credential, .. }: Signed,
        people: &People,
    ) -> Result<Self> {
        let mut approver = Self::of_person(person)?;
        approver.party.add_keys([credential], people);
        Ok(approver)
    }

    /// The person whose SSH login the call comes from.
    pub fn of_call(daemon: &Daemon, call: &ApprovalsCall, people: &People) -> Result<Self> {
        const NO_PERSON: &str =
            "root is acting for no known person; an approver has to log in by SSH as themselves";
        let Some(login) = &call.approver else {
            return Err(Error::new(match call.caller_uid {
                0 => NO_PERSON,
                _ => "an approver has to use their own SSH login, as themselves or as root",
            }));
        };
        // A job in tmux may outlive its connection, and then only its supervisor knows the key.
        let attached = daemon.logins.get(&call.session).filter(|one| one.auth_info_is_from_pam);
        let auth_info = attached.as_ref().map_or(&call.auth_info, |one| &one.auth_info);
        let (name, account) =
            accounts::canonical(&accounts::existing(&login.name)?.name, login.uid);
        let mut approver = if [&login.name, &account].into_iter().any(|name| people.is_shared(name))
        {
            let person = people.behind(auth_info)?.ok_or_else(|| {
                error!(
                    "{account} is a shared account, and people.yaml does not know this login's key"
                )
            })?;
            Self::of_person(person)?
        } else if login.uid == 0 {
            bail!("{NO_PERSON}");
        } else {
            // What the file gives an account's owner, it takes from a revoked key or name.
            if people.behind(auth_info).map(|_| people.is_revoked(&login.name))? {
                bail!("{} is revoked", login.name);
            }
            let uids = [login.uid].into_iter().chain(call.login_uid).collect();
            Self { uids, ..Self::of_person(people.listed(&login.name))? }
        };
        approver.groups.extend(accounts::groups_of(&name)?);
        approver.party.add_keys(Credential::all_in(auth_info), people);
        Ok(approver)
    }

    pub fn has_asked(&self, one: &StoredRequest, people: &People) -> bool {
        let (mut asker, mut uids) = (one.party.clone(), Vec::new());
        asker.names.push(one.request.user.clone());
        // A person's request names only the account that they share with the approver.
        if one.request.account.is_empty() {
            asker.names.extend(one.requesters.iter().map(|who| who.name.clone()));
            uids.extend(one.requesters.iter().map(|who| who.uid));
        }
        self.party.overlaps(&asker, people) || self.uids.iter().any(|uid| uids.contains(uid))
    }

    pub fn check(&self, one: &StoredRequest, people: &People) -> Result<()> {
        if self.has_asked(one, people) {
            bail!(
                "{} has made this request, and nobody can answer their own under any name or key",
                self.name
            );
        }
        if !one.request.approvers.iter().any(|group| self.groups.contains(group)) {
            let groups = one.request.approvers.join(" or ");
            bail!("only a member of {groups} can answer this request, and {} is none", self.name);
        }
        Ok(())
    }
}
