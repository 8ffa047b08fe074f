//! Builds TACACS+ accounting requests from events.

use daemon_config::authd::AccountingStyle;
use record::mask::Masker;
use rpc::{
    attribute::{MAX_ARGUMENTS, passed_on},
    now_micros,
    proto::{Event, Exec, Exit, Login, event::What},
};
use tacacs::{
    command_fields,
    packet::{RequestPurpose, TacacsRequest},
};

/// Limits the fields that `SSH_ORIGINAL_COMMAND` takes, to leave space for the command.
const MAX_ORIGINAL_COMMAND_FIELDS: usize = 8;

pub fn requests(
    style: AccountingStyle,
    login: &Login,
    event: &Event,
    masker: &Masker,
) -> Vec<TacacsRequest> {
    let Some(what) = event.what.as_ref().filter(|_| event.is_accountable()) else {
        return Vec::new();
    };
    let builder = RequestBuilder { login, masker, time: event.time_micros / 1_000_000 };
    match (what, style) {
        (What::Start(_), _) => vec![builder.login_start()],
        (What::End(_), _) => vec![builder.login_stop()],
        (What::Lost(lost), _) => vec![loss_record(login, lost.count)],
        // The exec had no accounting record, so its exit gets none.
        (What::Exit(exit), _) if exit.command.is_empty() => Vec::new(),
        (What::Exit(exit), AccountingStyle::Router) => vec![builder.router_exit(exit)],
        (What::Exit(exit), AccountingStyle::Audisp) => {
            let Exit { command, args, called, .. } = exit.clone();
            let exec = Exec { command, args, called, ..Exec::default() };
            vec![builder.audisp(RequestPurpose::Stop, exit.exec_seq, &exec, exit.exit_status)]
        }
        (_, style) => {
            let Some(exec) = event.as_command() else { return Vec::new() };
            let audisp = |purpose| builder.audisp(purpose, event.seq, &exec, None);
            let exit_follows = login.reports_exits && matches!(what, What::Exec(_));
            match style {
                AccountingStyle::Router => vec![builder.router_command(event.seq, &exec)],
                AccountingStyle::Audisp if exit_follows => vec![audisp(RequestPurpose::Start)],
                AccountingStyle::Audisp => {
                    vec![audisp(RequestPurpose::Start), audisp(RequestPurpose::Stop)]
                }
            }
        }
    }
}

struct RequestBuilder<'a> {
    login: &'a Login,
    masker: &'a Masker,
    /// The time of the event, in seconds since the epoch.
    time: i64,
}

impl RequestBuilder<'_> {
    /// Appends the fields that identify the login to a record's own fields.
    fn with_login(&self, own: impl Into<Vec<String>>) -> Vec<String> {
        let (mut fields, login) = (own.into(), self.login);
        let level = format!("priv-lvl={}", login.privilege_level);
        fields.extend(["timezone=UTC".into(), "service=shell".into(), level]);
        if !login.original_command.is_empty() {
            let masked = self.masker.line(&login.original_command);
            let attributes = command_fields::attribute("ssh_original_command", &masked);
            fields.extend(command_fields::truncate(attributes, MAX_ORIGINAL_COMMAND_FIELDS));
        }
        fields.extend(passed_on(login));
        fields
    }

    fn login_start(&self) -> TacacsRequest {
        let own = [format!("task_id={}", self.login.session), format!("start_time={}", self.time)];
        TacacsRequest::new(RequestPurpose::Start, self.login, self.with_login(own))
    }

    fn login_stop(&self) -> TacacsRequest {
        let own = [
            format!("task_id={}", self.login.session),
            format!("stop_time={}", self.time),
            format!("elapsed_time={}", self.time - self.login.started_micros / 1_000_000),
        ];
        TacacsRequest::new(RequestPurpose::Stop, self.login, self.with_login(own))
    }

    /// Builds a single stop record when a command starts, as routers do.
    fn router_command(&self, seq: u64, exec: &Exec) -> TacacsRequest {
        let task = format!("task_id={}-{seq}", self.login.session);
        let mut fields = self.with_login([task, format!("start_time={}", self.time)]);
        let max_fields = MAX_ARGUMENTS - fields.len();
        let command =
            command_fields::command(&exec.command, &self.masker.mask_exec_args(exec), max_fields);
        fields.extend(command_fields::truncate(command, max_fields));
        TacacsRequest::new(RequestPurpose::Stop, self.login, fields)
    }

    /// Builds an update without `cmd`, so that tools which count stops or commands see no
    /// duplicate.
    fn router_exit(&self, exit: &Exit) -> TacacsRequest {
        let mut own = vec![
            format!("task_id={}-{}", self.login.session, exit.exec_seq),
            format!("stop_time={}", self.time),
            format!("elapsed_time={}", exit.elapsed_ms / 1000),
        ];
        own.extend(exit.exit_status.map(|status| format!("exit_status={status}")));
        TacacsRequest::new(RequestPurpose::Update, self.login, self.with_login(own))
    }

    /// Imitates audisp-tacplus, which has a numeric task id and sends `start_time` in a stop too.
    fn audisp(
        &self,
        purpose: RequestPurpose,
        seq: u64,
        exec: &Exec,
        status: Option<u32>,
    ) -> TacacsRequest {
        let session_hash = self
            .login
            .session
            .bytes()
            .fold(0_u64, |hash, byte| hash.wrapping_add(byte.into()).wrapping_mul(0x0100_0193));
        let mut fields = vec![
            format!("start_time={}", self.time),
            format!("task_id={}", session_hash.wrapping_add(seq) % (1 << 31)),
            "service=shell".into(),
            "protocol=ssh".into(),
        ];
        fields.extend(passed_on(self.login));
        let ending = status.map(|status| format!(" exit={status}")).unwrap_or_default();
        let line = command_fields::line(&exec.command, &self.masker.mask_exec_args(exec), &ending);
        fields.extend(command_fields::truncate(line, MAX_ARGUMENTS - fields.len()));
        TacacsRequest::new(purpose, self.login, fields)
    }
}

pub fn loss_record(login: &Login, count: u64) -> TacacsRequest {
    system_record(login, "lost", &format!("event=records_lost count={count}"))
}

/// Builds a record without user data, to test whether a server stores records at all.
pub fn probe() -> TacacsRequest {
    let login = Login { user: tacacs::PROBE_USER.into(), ..Login::default() };
    system_record(&login, "probe", "event=probe")
}

fn system_record(login: &Login, task: &str, what: &str) -> TacacsRequest {
    let now = now_micros();
    let args = format!("task_id={task}-{now} stop_time={} service=system {what}", now / 1_000_000);
    TacacsRequest::new(RequestPurpose::Stop, login, args.split(' ').map(String::from).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The records for a command and its exit, each as its purpose and its fields.
    fn records(style: AccountingStyle, exit: Option<Exit>) -> Vec<String> {
        let login =
            Login { session: "s".into(), reports_exits: exit.is_some(), ..Login::default() };
        let masker = Masker(vec!["login *".to_owned().try_into().unwrap()]);
        let exec = Exec { command: "/login".into(), args: vec!["hush".into()], ..Exec::default() };
        let events = [What::Exec(exec)].into_iter().chain(exit.map(What::Exit)).zip(7..);
        let event = |(what, seq)| Event {
            seq,
            time_micros: seq as i64 * 1_000_000,
            what: Some(what),
            ..Event::default()
        };
        let all = events.map(event).flat_map(|event| requests(style, &login, &event, &masker));
        all.map(|request| format!("{:?} {}", request.purpose, request.args.join("|"))).collect()
    }

    fn exit(exit_status: Option<u32>) -> Option<Exit> {
        let (command, args) = ("/login".into(), vec!["hush".into()]);
        Some(Exit { exec_seq: 7, exit_status, elapsed_ms: 2500, command, args, ..Exit::default() })
    }

    #[test]
    fn the_router_style_keeps_its_stop_and_sends_the_status_in_an_update() {
        let stop = "Stop task_id=s-7|start_time=7|timezone=UTC|service=shell|priv-lvl=0|cmd=/login|cmd-arg=***";
        let update = "Update task_id=s-7|stop_time=8|elapsed_time=2|exit_status=3|timezone=UTC|service=shell|priv-lvl=0";
        assert_eq!(records(AccountingStyle::Router, None), [stop]);
        assert_eq!(records(AccountingStyle::Router, exit(Some(3))), [stop, update]);
        assert_eq!(records(AccountingStyle::Router, Some(Exit::default())), [stop]);
    }

    #[test]
    fn an_audisp_start_always_gets_one_stop() {
        let rest = "task_id=1929426192|service=shell|protocol=ssh|cmd=/login ***";
        for (exit, time, ending) in
            [(exit(Some(3)), 8, " exit=3"), (exit(None), 8, ""), (None, 7, "")]
        {
            assert_eq!(
                records(AccountingStyle::Audisp, exit),
                [
                    format!("Start start_time=7|{rest}"),
                    format!("Stop start_time={time}|{rest}{ending}")
                ]
            );
        }
    }
}
