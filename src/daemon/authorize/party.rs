//! All that is known to stand for one person, so that nobody answers their own request.

use host::accounts;
use people::{Credential, People};
use serde::{Deserialize, Serialize};

/// A stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Party {
    pub names: Vec<String>,
    /// The fingerprints of their keys.
    pub keys: Vec<String>,
}

impl Party {
    pub fn add_keys(&mut self, credentials: impl IntoIterator<Item = Credential>, people: &People) {
        for credential in credentials {
            self.names.extend(people.names_of(&credential));
            self.keys.push(credential.fingerprint());
        }
    }

    /// A key may have been listed only after it was used.
    fn all_names<'a>(&'a self, people: &'a People) -> impl Iterator<Item = &'a String> {
        self.names.iter().chain(self.keys.iter().filter_map(|key| people.owners.get(key)))
    }

    /// The uids of the accounts that have their names. Names with one uid can control each other's
    /// processes. This may wait for the name service.
    pub fn uids(&self, people: &People) -> Vec<u32> {
        let accounts = self.all_names(people).flat_map(|name| accounts::by_name(name)).flatten();
        accounts.map(|account| account.uid.as_raw()).collect()
    }

    pub fn overlaps(&self, other: &Self, people: &People) -> bool {
        let is_theirs = |name: &String| {
            other.all_names(people).any(|theirs| accounts::is_spelling_of(name, theirs))
        };
        let their_uids = other.uids(people);
        // Only people.yaml says that keys stand for people. Without it, one key may open all accounts.
        let has_their_key =
            !people.knows_no_key() && self.keys.iter().any(|key| other.keys.contains(key));
        has_their_key
            || self.all_names(people).any(is_theirs)
            || self.uids(people).iter().any(|uid| their_uids.contains(uid))
    }
}
