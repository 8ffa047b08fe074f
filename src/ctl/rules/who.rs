//! Whom `sessionctl explain` is asked about: a user in their own account, or a person in a shared one.

use crate::files::Files;
use base::error::Result;
use host::accounts;

pub struct Who {
    pub account: String,
    /// Those that `people.yaml` and a certificate give them.
    pub groups: Vec<String>,
    pub note: Option<String>,
}

impl Who {
    pub fn find(
        name: &str,
        account: Option<&str>,
        principals: &[String],
        files: &Files,
    ) -> Result<Self> {
        let people = files.people()?;
        let is_person = people.may_log_in(name);
        let has_own = accounts::by_name(name)?.is_some();
        let first_shared = people.shared_accounts.first().filter(|_| is_person && !has_own);
        let account = account.or(first_shared.map(String::as_str)).unwrap_or(name);
        let is_default = people.default_person.as_deref() == Some(name);
        let note = match (account == name, people.is_shared(account)) {
            (true, false) => None,
            (true, true) => (!is_default).then(|| {
                format!("{name} is a shared account, so this holds only outside SSH; give a person's name")
            }),
            (false, false) => bail!("people.yaml does not list {account} as a shared account"),
            (false, true) if is_default || people.may_log_in(name) => {
                Some(format!("this is for {name} in the shared account {account}"))
            }
            (false, true) => bail!("people.yaml has nobody named {name}, so {account} would refuse them"),
        };
        let is_issued =
            |group: &&String| people.authorities.iter().any(|one| one.groups.contains(group));
        if let Some(other) = principals.iter().find(|group| !is_issued(group)) {
            bail!("no authority in people.yaml has the group {other}");
        }
        let groups = [people.groups_of(name), principals.into()].concat();
        Ok(Self { account: account.into(), groups, note })
    }
}
