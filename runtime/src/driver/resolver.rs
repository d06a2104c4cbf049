//! Resolves names and reads peer files on bounded pools of detached threads.
//!
//! Neither operation can be interrupted, and either may hang. On tokio's blocking pool a hung one
//! would keep the runtime from being dropped, and enough of them would starve the pool's other
//! users. The pools here belong to the process, and each name has a limit of its own (a bulkhead),
//! so that a name that hangs leaves threads for the others.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{io, thread};

use tokio::sync::oneshot;

/// Threads that may work on one host name or path at a time.
pub(super) const MAX_THREADS_PER_NAME: usize = 4;
/// Threads of one pool.
const MAX_THREADS: usize = 256;

static FILES: Pool<Vec<u8>> = Pool::new(|path| std::fs::read(path));
static HOSTS: Pool<Vec<SocketAddr>> = Pool::new(|host| Ok((host, 0).to_socket_addrs()?.collect()));

pub(super) async fn read_file(path: &str) -> io::Result<Vec<u8>> {
    FILES.submit(path).await.map_err(io::Error::other)?
}

/// The addresses of `host`, each with `port`. An IP address needs no thread.
pub(crate) async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if let Ok(ip) = host.parse::<IpAddr>() {
        return Ok(vec![SocketAddr::new(ip, port)]);
    }
    let mut addresses = HOSTS.submit(host).await.map_err(io::Error::other)??;
    addresses.iter_mut().for_each(|address| address.set_port(port));
    Ok(addresses)
}

type Waiter<T> = oneshot::Sender<io::Result<T>>;

/// Runs one blocking function. A thread ends when no queued request may start.
struct Pool<T> {
    look_up: fn(&str) -> io::Result<T>,
    state: Mutex<State<T>>,
}

struct State<T> {
    /// The name that each thread works on.
    running: Vec<String>,
    /// Requests that a limit holds back, oldest first.
    queued: VecDeque<(String, Waiter<T>)>,
}

/// One lookup, for all the requests that were queued for its name when it began.
struct Job<T> {
    name: String,
    waiters: Vec<Waiter<T>>,
}

impl<T> State<T> {
    /// Takes the oldest request that the limits allow, and counts its job as running.
    fn start_job(&mut self) -> Option<Job<T>> {
        self.queued.retain(|(_, waiter)| !waiter.is_closed());
        if self.running.len() >= MAX_THREADS {
            return None;
        }
        let threads_for = |name| self.running.iter().filter(|running| *running == name).count();
        let mut names = self.queued.iter().map(|(name, _)| name);
        let name = names.find(|name| threads_for(*name) < MAX_THREADS_PER_NAME)?.clone();
        let (taken, rest): (VecDeque<_>, _) =
            self.queued.drain(..).partition(|(queued, _)| *queued == name);
        self.queued = rest;
        self.running.push(name.clone());
        Some(Job { name, waiters: taken.into_iter().map(|(_, waiter)| waiter).collect() })
    }

    fn end_job(&mut self, name: &str) {
        if let Some(index) = self.running.iter().position(|running| running == name) {
            self.running.swap_remove(index);
        }
    }
}

impl<T: Clone + Send> Pool<T> {
    const fn new(look_up: fn(&str) -> io::Result<T>) -> Self {
        Self { look_up, state: Mutex::new(State { running: Vec::new(), queued: VecDeque::new() }) }
    }

    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Dropping the receiver withdraws a request that is still queued.
    fn submit(&'static self, name: &str) -> oneshot::Receiver<io::Result<T>> {
        let (waiter, answer) = oneshot::channel();
        let mut state = self.lock();
        state.queued.push_back((name.into(), waiter));
        let Some(job) = state.start_job() else { return answer };
        drop(state);

        let started = job.name.clone();
        let builder = thread::Builder::new().name("tchannel-lookup".into());
        let Err(error) = builder.spawn(move || self.work(job)) else { return answer };
        self.lock().end_job(&started);
        let (waiter, failure) = oneshot::channel();
        _ = waiter.send(Err(error));
        failure
    }

    fn work(&self, first: Job<T>) {
        let mut next = Some(first);
        while let Some(Job { name, waiters }) = next {
            let answer = (self.look_up)(&name);
            let mut state = self.lock();
            state.end_job(&name);
            next = state.start_job();
            drop(state);
            for waiter in waiters {
                let copy_error =
                    |error: &io::Error| io::Error::new(error.kind(), error.to_string());
                _ = waiter.send(answer.as_ref().cloned().map_err(copy_error));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::RwLock;

    use super::*;

    /// Returns `name`, after waiting for `gate` if the name starts with "hung".
    fn echo(gate: &RwLock<()>, name: &str) -> io::Result<String> {
        if name.starts_with("hung") {
            drop(gate.read());
        }
        Ok(name.into())
    }

    fn answer(receiver: oneshot::Receiver<io::Result<String>>) -> String {
        receiver.blocking_recv().unwrap().unwrap()
    }

    #[test]
    fn a_name_that_hangs_takes_few_threads_and_delays_no_other() {
        static GATE: RwLock<()> = RwLock::new(());
        static POOL: Pool<String> = Pool::new(|name| echo(&GATE, name));
        let shut = GATE.write();
        let hung = Vec::from_iter((0..100).map(|_| POOL.submit("hung")));
        (0..100).for_each(|_| drop(POOL.submit("hung")));
        assert_eq!(answer(POOL.submit("other")), "other");
        assert_eq!(POOL.lock().running.len(), MAX_THREADS_PER_NAME);
        assert_eq!(POOL.lock().queued.len(), 100 - MAX_THREADS_PER_NAME);

        drop(shut);
        hung.into_iter().for_each(|receiver| assert_eq!(answer(receiver), "hung"));
        assert!(POOL.lock().running.is_empty());
    }

    #[test]
    fn many_names_that_hang_take_a_bounded_number_of_threads() {
        static GATE: RwLock<()> = RwLock::new(());
        static POOL: Pool<String> = Pool::new(|name| echo(&GATE, name));
        let shut = GATE.write();
        let names = Vec::from_iter((0..MAX_THREADS + 10).map(|index| format!("hung-{index}")));
        let hung = Vec::from_iter(names.iter().map(|name| POOL.submit(name)));
        assert_eq!(POOL.lock().running.len(), MAX_THREADS);

        drop(shut);
        assert_eq!(Vec::from_iter(hung.into_iter().map(answer)), names);
    }
}
