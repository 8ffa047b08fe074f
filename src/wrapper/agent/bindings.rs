//! Checks a verified binding against the earlier ones of its connection and its login.

use base::sync::lock;
use command::running::RunningProgramId;
use rpc::parser::Binding;
use std::{collections::VecDeque, sync::Mutex};

/// The limit of OpenSSH's agent.
const MAX_HOPS: usize = 16;
const MAX_REMEMBERED: usize = 4096;

#[derive(Debug, PartialEq)]
pub enum Hop {
    New,
    /// The connection already has this exact binding, which ssh-agent treats as success.
    Repeated,
}

/// The recently bound sessions, which are kept to detect replays.
#[derive(Default)]
pub struct SeenBindings(Mutex<VecDeque<BindingOrigin>>);

struct BindingOrigin {
    session: Vec<u8>,
    sender: Option<RunningProgramId>,
    for_login: bool,
}

impl SeenBindings {
    /// Checks a new binding against `earlier`, the bindings of the same connection, and against
    /// replays. `sender` is the program that sent it.
    pub fn admit(
        &self,
        bind: &Binding,
        earlier: &[Binding],
        sender: Option<RunningProgramId>,
    ) -> Result<Hop, &'static str> {
        if earlier.iter().all(|hop| hop.forwarding) && earlier.contains(bind) {
            return Ok(Hop::Repeated);
        }
        if earlier.iter().any(|hop| !hop.forwarding || hop.session == bind.session) {
            return Err("the connection is bound already");
        }
        if earlier.len() >= MAX_HOPS {
            return Err("too many hops");
        }
        // ssh binds a session once to log in, and again each time that it forwards the agent.
        let mut seen = lock(&self.0);
        let for_login = !bind.forwarding;
        match seen.iter_mut().find(|earlier| earlier.session == bind.session) {
            Some(earlier) if earlier.sender != sender || (earlier.for_login && for_login) => {
                return Err("it is a replay");
            }
            Some(earlier) => earlier.for_login |= for_login,
            None => {
                seen.truncate(MAX_REMEMBERED - 1);
                seen.push_front(BindingOrigin { session: bind.session.clone(), sender, for_login });
            }
        }
        Ok(Hop::New)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn binding(session: usize, forwarding: bool) -> Binding {
        Binding { session: session.to_string().into(), forwarding, ..Binding::default() }
    }

    #[test]
    fn a_session_logs_in_once_and_may_forward_often() {
        let seen = SeenBindings::default();
        let admit = |forwarding| seen.admit(&binding(1, forwarding), &[], None);
        assert_eq!([false, true, true].map(admit), [const { Ok(Hop::New) }; 3]);
        assert_eq!(admit(false), Err("it is a replay"));
    }

    #[test]
    fn a_connection_takes_no_binding_after_its_login_or_its_last_hop() {
        let seen = SeenBindings::default();
        let hops = Vec::from_iter((0..MAX_HOPS).map(|session| binding(session, true)));
        assert_eq!(seen.admit(&hops[0], &hops[..1], None), Ok(Hop::Repeated));
        assert_eq!(seen.admit(&binding(99, true), &hops, None), Err("too many hops"));
        let bound = seen.admit(&binding(99, true), &[binding(0, false)], None);
        assert_eq!(bound, Err("the connection is bound already"));
    }
}
