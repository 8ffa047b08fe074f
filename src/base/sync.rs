//! Small tools for state that threads and tasks share.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{
        Condvar, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    time::Duration,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::oneshot,
};

/// Locks a mutex. A panic ends the program, so poisoning can be ignored.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A value whose changes can be waited for.
#[derive(Default)]
pub struct Waitable<T> {
    value: Mutex<T>,
    changed: Condvar,
    /// The number of waiting threads. Waking none would still cost a system call.
    waiters: AtomicUsize,
}

impl<T> Waitable<T> {
    pub fn new(value: T) -> Self {
        Self { value: value.into(), changed: Condvar::new(), waiters: 0.into() }
    }

    /// Locks the value, to read it or to make a change that no thread waits for.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        lock(&self.value)
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut self.lock());
        if self.waiters.load(Ordering::SeqCst) > 0 {
            self.changed.notify_all();
        }
        result
    }

    pub fn wait_until(&self, mut done: impl FnMut(&T) -> bool) -> MutexGuard<'_, T> {
        self.as_waiter(|value| {
            self.changed
                .wait_while(value, |value| !done(value))
                .unwrap_or_else(PoisonError::into_inner)
        })
    }

    /// Like `wait_until`, but returns after `timeout` in any case.
    pub fn wait_at_most(
        &self,
        time_limit: Duration,
        mut done: impl FnMut(&T) -> bool,
    ) -> MutexGuard<'_, T> {
        self.as_waiter(|value| {
            self.changed
                .wait_timeout_while(value, time_limit, |value| !done(value))
                .unwrap_or_else(PoisonError::into_inner)
                .0
        })
    }

    fn as_waiter<'a>(
        &'a self,
        wait: impl FnOnce(MutexGuard<'a, T>) -> MutexGuard<'a, T>,
    ) -> MutexGuard<'a, T> {
        let value = self.lock();
        self.waiters.fetch_add(1, Ordering::SeqCst);
        let value = wait(value);
        self.waiters.fetch_sub(1, Ordering::SeqCst);
        value
    }
}

/// Does work that may block on a thread of its own, and waits for that no longer than `timeout`.
pub fn run_for_at_most(name: &str, timeout: Duration, work: impl FnOnce() + Send + 'static) {
    let (done, is_done) = mpsc::channel();
    let _ = spawn(name, move || {
        work();
        let _ = done.send(());
    });
    let _ = is_done.recv_timeout(timeout);
}

/// The requests on one connection that wait for their replies.
pub struct PendingRequests<K, V, E>(Mutex<Result<HashMap<K, oneshot::Sender<V>>, E>>);

impl<K, V, E> Default for PendingRequests<K, V, E> {
    fn default() -> Self {
        Self(Mutex::new(Ok(HashMap::new())))
    }
}

impl<K: Hash + Eq, V, E: Clone> PendingRequests<K, V, E> {
    /// Registers `key`, runs `send`, and waits for the reply or for the connection to fail.
    pub async fn exchange(&self, key: K, send: impl FnOnce()) -> Result<V, E> {
        let (sender, receiver) = oneshot::channel();
        lock(&self.0).as_mut().map_err(|failure| failure.clone())?.insert(key, sender);
        send();
        if let Ok(reply) = receiver.await {
            return Ok(reply);
        }
        match self.failure() {
            Some(failure) => Err(failure),
            // Another request has taken the key. The caller's timeout ends this one.
            None => std::future::pending().await,
        }
    }

    /// Returns false if no request is waiting under `key`.
    pub fn answer(&self, key: &K, reply: V) -> bool {
        let sender = lock(&self.0).as_mut().ok().and_then(|waiting| waiting.remove(key));
        sender.map(|sender| sender.send(reply)).is_some()
    }

    pub fn is_idle(&self) -> bool {
        !lock(&self.0)
            .as_ref()
            .is_ok_and(|waiting| waiting.values().any(|sender| !sender.is_closed()))
    }

    /// Fails every request, now and in future.
    pub fn fail(&self, failure: E) {
        *lock(&self.0) = Err(failure);
    }

    pub fn failure(&self) -> Option<E> {
        lock(&self.0).as_ref().err().cloned()
    }
}

/// Ends a task when it is dropped.
pub struct AbortOnDrop(pub tokio::task::JoinHandle<()>);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Starts a thread that nobody joins.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

pub fn runtime() -> crate::error::Result<tokio::runtime::Runtime> {
    use crate::error::Context;
    tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start")
}

/// A connection of any kind.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}
