//! The daemon's part in notification: it begins and ends the queues, and reports on them.

use daemon_config::notify::{NotifyConfig, NotifyEvent};
use evidence::notify_progress::NotifyQueue;
use record::FILE_NAME;
use rpc::proto::StatusReply;
use std::path::Path;

pub fn configure(state_dir: &Path, config: Option<&NotifyConfig>) {
    for event in NotifyEvent::all() {
        let queue = NotifyQueue::new(state_dir, event.word());
        if !config.is_some_and(|config| config.events.contains(&event)) {
            queue.end();
        } else if let Err(error) = queue.begin(&state_dir.join(FILE_NAME)) {
            tracing::error!("there will be no notices: {error}");
        }
    }
}

pub fn report(state_dir: &Path, status: &mut StatusReply) {
    let queues = NotifyEvent::all().map(|event| (event, NotifyQueue::new(state_dir, event.word())));
    for (event, queue) in queues.filter(|(_, queue)| queue.exists()) {
        let progress = queue.read();
        status.notices_lost += progress.as_ref().map_or(0, |progress| progress.lost);
        let error = match progress {
            Err(error) => error.to_string(),
            Ok(_) if !queue.is_served() => format!("no `sessionctl notify run` serves `{event}`"),
            Ok(progress) => progress.error,
        };
        if status.notify_error.is_empty() {
            status.notify_error = error;
        }
    }
}
