//! Draws a stream's bytes on a thread of its own. So a read can be broken off, and a port is
//! emptied while its parser waits for the disk: what a terminal still holds at a hang-up is lost.

use std::io::{self, Cursor, ErrorKind, Read};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

const CHUNK_BYTES: usize = 4096;
const MAX_CHUNKS: usize = 1024;
pub(super) const STOP_CHECK: Duration = Duration::from_millis(50);
/// A silence is a pause once it is twice the longest so far, within these bounds.
const MIN_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(30);

pub(super) struct Tap {
    /// An empty chunk is the end.
    chunks: Receiver<io::Result<Vec<u8>>>,
    current: Cursor<Vec<u8>>,
    has_ended: bool,
    stop: CancellationToken,
    /// Whether to fail once with `WouldBlock` in each pause, as a P1 reader wants.
    pub(super) reports_pauses: bool,
    last_heard: Option<Instant>,
    is_paused: bool,
    pause: Duration,
}

impl Tap {
    /// `open` may block. After `stop`, reading fails: the stream was cut, and did not end.
    pub(super) fn start<R: Read>(
        open: impl FnOnce() -> io::Result<R> + Send + 'static,
        stop: &CancellationToken,
    ) -> Self {
        let (sender, chunks) = mpsc::sync_channel(MAX_CHUNKS);
        let stopped = stop.clone();
        // Not one of the runtime's threads: a read from a pipe can block past the agent's end.
        std::thread::spawn(move || {
            let end = open().and_then(|input| draw(input, &sender, &stopped));
            let _ = sender.send(end.map(|()| Vec::new()));
        });
        Self {
            chunks,
            current: Cursor::default(),
            has_ended: false,
            stop: stop.clone(),
            reports_pauses: false,
            last_heard: None,
            is_paused: false,
            pause: MIN_PAUSE,
        }
    }

    fn next_chunk(&mut self) -> io::Result<Vec<u8>> {
        loop {
            let received = self.chunks.recv_timeout(STOP_CHECK);
            let silence = self.last_heard.map_or(Duration::ZERO, |at| at.elapsed());
            match received {
                Ok(chunk) => {
                    self.pause = (2 * silence).clamp(self.pause, MAX_PAUSE);
                    (self.last_heard, self.is_paused) = (Some(Instant::now()), false);
                    return chunk;
                }
                Err(RecvTimeoutError::Timeout) if !self.stop.is_cancelled() => {}
                Err(_) => return Err(cut_off()),
            }
            if self.reports_pauses && !self.is_paused && silence > self.pause {
                self.is_paused = true;
                return Err(ErrorKind::WouldBlock.into());
            }
        }
    }
}

impl Read for Tap {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 && !self.has_ended {
            self.current = Cursor::new(self.next_chunk()?);
            self.has_ended = self.current.get_ref().is_empty();
        }
        self.current.read(buffer)
    }
}

fn draw(
    mut input: impl Read,
    chunks: &SyncSender<io::Result<Vec<u8>>>,
    stop: &CancellationToken,
) -> io::Result<()> {
    let mut buffer = [0; CHUNK_BYTES];
    loop {
        let length = match input.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(length) => length,
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            // This is how a socket's time limit shows, and it must not pass for a pause.
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return Err(ErrorKind::TimedOut.into());
            }
            Err(error) => return Err(error),
        };
        if chunks.send(Ok(buffer[..length].to_vec())).is_err() || stop.is_cancelled() {
            return Err(cut_off());
        }
    }
}

fn cut_off() -> io::Error {
    io::Error::other("stopped before its end")
}
