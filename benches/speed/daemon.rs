//! How many decisions the daemon makes, with its audit log on.

use crate::rig::{Daemon, race, seconds};
use rpc::{
    Endpoint, REVISION, Trust,
    proto::{
        Decision, Event, Exec, Login, Request, authority_client::AuthorityClient, event::What,
    },
};
use tokio::{sync::mpsc, task::JoinSet};
use tokio_stream::wrappers::UnboundedReceiverStream;

const LOGINS: u32 = 16;
const EACH: u32 = 1000;

/// One login that asks, and waits for each answer before it asks again.
async fn ask_often(socket: String) {
    let channel = Endpoint::Unix(socket.into()).connect(Trust::Anyone).await.unwrap();
    let (requests, outgoing) = mpsc::unbounded_channel();
    let mut replies = AuthorityClient::new(channel)
        .attach(UnboundedReceiverStream::new(outgoing))
        .await
        .unwrap()
        .into_inner();
    let mut login = Some(Login {
        user: "netop".into(),
        session: "bench".into(),
        revision: REVISION,
        ..Login::default()
    });
    for number in 0..EACH {
        let args = vec!["show".into(), number.to_string().into()];
        let exec = Exec {
            command: "/usr/bin/true".into(),
            args,
            cwd: "/".into(),
            run_as: Some(0),
            as_other: true,
            delegation: Some(Default::default()),
            ..Exec::default()
        };
        let question = Some(Event { what: Some(What::Exec(exec)), ..Event::default() });
        requests.send(Request { login: login.take(), question, ..Request::default() }).unwrap();
        assert_eq!(
            replies.message().await.unwrap().unwrap().verdict.unwrap().decision(),
            Decision::Allow
        );
    }
}

pub fn run() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (few, many) = (Daemon::start("few", 10, ""), Daemon::start("many", 10_000, ""));
    let per_decision = |daemon: &Daemon| {
        let load = async {
            (0..LOGINS).map(|_| ask_often(daemon.socket())).collect::<JoinSet<_>>().join_all().await
        };
        seconds(|| drop(runtime.block_on(load))) / f64::from(LOGINS * EACH)
    };
    println!("\nThe daemon, asked by {LOGINS} logins at once (medians of 11 rounds)");
    let results = race(11, &[("", &|| per_decision(&few)), ("", &|| per_decision(&many))]);
    for ((rules, daemon), (time, ratio, _)) in
        [("10", &few), ("10,000", &many)].into_iter().zip(results)
    {
        println!(
            "  {rules:>6} rules: {:6.0} decisions a second, {ratio:.2}x the time, {:.1} MB",
            1.0 / time,
            daemon.megabytes()
        );
    }
}
