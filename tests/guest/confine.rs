//! `confine` on the guest's kernel and processor.

use crate::{confinement, machine::guest};

#[test]
fn root_reaches_the_granted_files_and_nothing_else() {
    confinement::root_reaches_the_granted_files_and_nothing_else(&*guest());
}

#[test]
fn any_user_is_confined_and_keeps_their_ids() {
    confinement::any_user_is_confined_and_keeps_their_ids(&*guest());
}
