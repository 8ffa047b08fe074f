//! Receiving a filter's notifications, and passing each to the code that answers it.

use super::{decide::StartedBy, pipeline::Pipeline, sigchld, workers::NextTask};
use base::sync;
use host::filter;
use nix::{
    poll::PollFlags,
    sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout},
};
use std::{io, sync::Arc, time::Duration};
use sys::{
    descriptor::ready,
    process::prefer_low_latency,
    seccomp::{Listener, Notification},
};

fn has_no_callers(listener: &Listener, timeout: Option<Duration>) -> bool {
    ready(listener, PollFlags::POLLIN, timeout).intersects(PollFlags::POLLHUP | PollFlags::POLLERR)
}

/// The listener of a login's filter, and what its workers stand by on.
struct Queue {
    listener: Listener,
    /// This wakes one worker for the next notification, but only while none is receiving. So a
    /// login that makes one exec after another is served by one thread, and wakes no other.
    standby: Epoll,
}

impl Queue {
    fn set_standby(&self, is_needed: bool) {
        let input = if is_needed { EpollFlags::EPOLLIN } else { EpollFlags::empty() };
        let _ = self
            .standby
            .modify(&self.listener, &mut EpollEvent::new(input | EpollFlags::EPOLLONESHOT, 0));
    }
}

impl Pipeline {
    /// Starts to serve the listener of the login's filter.
    pub fn serve(self: &Arc<Self>, listener: Listener) -> io::Result<()> {
        let standby = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        standby.add(&listener, EpollEvent::new(EpollFlags::EPOLLONESHOT, 0))?;
        self.add_worker(Queue { listener, standby }.into())
    }

    fn add_worker(self: &Arc<Self>, queue: Arc<Queue>) -> io::Result<()> {
        let pipeline = self.clone();
        sync::spawn("exec", move || {
            // Until a notification is received, a signal can still fail its call with EINTR.
            prefer_low_latency();
            let mut task = pipeline.workers.0.lock().next_task();
            loop {
                task = match task {
                    NextTask::Receive => pipeline.receive_one(&queue),
                    NextTask::StandBy => {
                        let _ = queue.standby.wait(&mut [EpollEvent::empty()], EpollTimeout::NONE);
                        pipeline.workers.0.lock().wake()
                    }
                    NextTask::Exit => return,
                }
            }
        })
    }

    fn receive_one(self: &Arc<Self>, queue: &Arc<Queue>) -> NextTask {
        let call = match queue.listener.receive() {
            Ok(call) => call,
            Err(_) if has_no_callers(&queue.listener, Some(Duration::ZERO)) => {
                return NextTask::Exit;
            }
            Err(_) => return NextTask::Receive,
        };
        // Every worker may be waiting for such a call, so it must not need one.
        if self.tracer.has_injected(&call) || self.concerns_no_confinement(&call) {
            call.proceed();
            return NextTask::Receive;
        }
        // The count stays locked while `standby` is changed, so that the two always agree.
        let mut count = self.workers.0.lock();
        if count.is_full() {
            count.deferred.push_back(call.defer());
            return NextTask::Receive;
        }
        let needs_thread = count.begin_call();
        queue.set_standby(true);
        drop(count);
        if needs_thread && let Err(error) = self.add_worker(queue.clone()) {
            tracing::warn!("cannot start another thread: {error}");
        }
        self.answer(call, &mut StartedBy::Session);
        loop {
            let next = self.workers.0.change(|count| {
                count.deferred.pop_front().ok_or_else(|| {
                    queue.set_standby(false);
                    count.end_call()
                })
            });
            match next {
                Ok(call) => self.answer(call.resume(&queue.listener), &mut StartedBy::Session),
                Err(task) => return task,
            }
        }
    }

    /// Until a command has been confined, this spares a call the work of finding out whose it is.
    fn concerns_no_confinement(&self, call: &Notification) -> bool {
        filter::notifying(call.call())
            .is_some_and(|one| one.kind == filter::CallKind::ForConfinement)
            && !self.confiner.has_confined()
    }

    /// Only the first exec can be the supervisor's own, so this changes `started_by`.
    fn answer(&self, call: Notification, started_by: &mut StartedBy) {
        match filter::notifying(call.call()) {
            Some(kind) if kind.kind == filter::CallKind::Sigaction => {
                sigchld::on_sigaction(call, kind)
            }
            Some(kind) if kind.kind == filter::CallKind::Setns => call.fail(nix::Error::EPERM),
            Some(kind) if kind.kind == filter::CallKind::ForConfinement => {
                self.answer_for_confinement(call)
            }
            _ if *started_by == StartedBy::Session => self.handle(call, StartedBy::Session),
            _ => self.handle(call, std::mem::replace(started_by, StartedBy::Helper)),
        }
    }

    /// Serves a helper that the supervisor has started, until its last descendant is gone. Only the
    /// first exec is the supervisor's own choice.
    pub fn serve_helper(&self, listener: &Listener) {
        let mut started_by = StartedBy::Supervisor;
        while !has_no_callers(listener, None) {
            if let Ok(call) = listener.receive() {
                self.answer(call, &mut started_by);
            }
        }
    }
}
