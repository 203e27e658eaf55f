//! A TCP proxy that shares out connections, lengthens their round trip, and can hold them up.
//!
//! It runs on threads of its own: tokio's timers tick in milliseconds, and its workers are busy
//! with the meters.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const CHUNK_BYTES: usize = 64 << 10;
const MAX_CHUNKS_UNDER_WAY: usize = 1024;

/// It lasts as long as the process.
pub(super) struct Relay {
    pub(super) address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    line: Mutex<Line>,
    released: Condvar,
}

#[derive(Default)]
struct Line {
    /// Each is a `host:port`, and they take new connections in turn.
    targets: Vec<String>,
    /// All that have called since the targets were set.
    callers: Vec<Arc<TcpStream>>,
    delay: Duration,
    is_held: bool,
}

impl Relay {
    pub(super) fn to(targets: Vec<String>) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let (address, shared) = (listener.local_addr()?, Arc::<Shared>::default());
        shared.line().targets = targets;
        let accepting = shared.clone();
        thread::spawn(move || {
            while let Ok((caller, _)) = listener.accept() {
                let (caller, shared) = (Arc::new(caller), accepting.clone());
                let mut line = accepting.line();
                let target = line.targets.iter().cycle().nth(line.callers.len()).cloned();
                line.callers.push(caller.clone());
                thread::spawn(move || {
                    let _ = target.map(|target| shared.carry(&caller, &target));
                    let _ = caller.shutdown(Shutdown::Both);
                });
            }
        });
        Ok(Self { address, shared })
    }

    /// Closes every connection, so that the callers come again and are shared among `targets`.
    pub(super) fn redirect(&self, targets: Vec<String>) {
        let mut line = self.shared.line();
        line.targets = targets;
        for caller in line.callers.drain(..) {
            let _ = caller.shutdown(Shutdown::Both);
        }
    }

    /// How many connections have come since the targets were set.
    pub(super) fn calls(&self) -> usize {
        self.shared.line().callers.len()
    }

    /// Makes every round trip so much longer. Requests that do not wait for each other still overlap.
    pub(super) fn set_delay(&self, delay: Duration) {
        self.shared.line().delay = delay;
    }

    /// While it is held, nothing reaches the targets.
    pub(super) fn hold(&self, is_held: bool) {
        self.shared.line().is_held = is_held;
        self.shared.released.notify_all();
    }
}

impl Shared {
    fn line(&self) -> MutexGuard<'_, Line> {
        self.line.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The whole delay is on the way back, which saves a thread and its waking on the way there.
    fn carry(&self, mut caller: &TcpStream, target: &str) -> io::Result<()> {
        let mut server = &TcpStream::connect(target)?;
        caller.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (departures, under_way) = mpsc::sync_channel(MAX_CHUNKS_UNDER_WAY);
        thread::scope(|scope| {
            scope.spawn(move || {
                read_all(caller, |chunk| {
                    drop(self.released.wait_while(self.line(), |line| line.is_held));
                    server.write_all(chunk).is_ok()
                });
                let _ = server.shutdown(Shutdown::Both);
            });
            scope.spawn(move || {
                read_all(server, |chunk| {
                    let arrival = Instant::now() + self.line().delay;
                    departures.send((arrival, chunk.to_vec())).is_ok()
                });
            });
            for (arrival, chunk) in under_way {
                thread::sleep(arrival.saturating_duration_since(Instant::now()));
                if caller.write_all(&chunk).is_err() {
                    break;
                }
            }
            caller.shutdown(Shutdown::Both)
        })
    }
}

/// Until `from` ends, or `take` says no.
fn read_all(mut from: &TcpStream, mut take: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; CHUNK_BYTES];
    while let Ok(length @ 1..) = from.read(&mut buffer)
        && take(&buffer[..length])
    {}
}
