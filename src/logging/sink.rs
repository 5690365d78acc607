//! Writes the log from a thread of its own, so that a reader who stalls holds up no bus.

use std::env;
use std::io::{IsTerminal, Write, stderr};
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Sender, SyncSender};
use std::time::Duration;

use jiff::tz::TimeZone;
use tracing::Level;

use super::line::Line;

const QUEUED_LINES: usize = 4096;
const FLUSH_PATIENCE: Duration = Duration::from_millis(200);
const JOURNAL_SOCKET: &str = "/run/systemd/journal/socket";

enum Message {
    Line(Box<Line>),
    /// Dropped once all before it is written.
    Flush(#[expect(dead_code, reason = "dropping it is the signal")] Sender<()>),
}

pub(super) struct Sink {
    queue: SyncSender<Message>,
    dropped: Arc<AtomicU64>,
}

impl Sink {
    pub fn start() -> Self {
        let (queue, messages) = mpsc::sync_channel(QUEUED_LINES);
        let sink = Self { queue, dropped: Arc::default() };
        let (dropped, target) = (Arc::clone(&sink.dropped), Target::detect());
        let write_all = move || {
            for message in messages {
                let Message::Line(line) = message else { continue };
                target.write(&line);
                if let count @ 1.. = dropped.swap(0, Ordering::Relaxed) {
                    let mut notice = Line::new(Level::WARN, line.json);
                    notice.message = format!(
                        "{count} log lines were dropped, because the log was not being read"
                    );
                    target.write(&notice);
                }
            }
        };
        let _ = std::thread::Builder::new().name("logger".into()).spawn(write_all);
        sink
    }

    pub fn send(&self, line: Line) {
        if self.queue.try_send(Message::Line(line.into())).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn flush(&self) {
        let (signal, done) = mpsc::channel();
        let _ = self.queue.try_send(Message::Flush(signal));
        let _ = done.recv_timeout(FLUSH_PATIENCE);
    }
}

/// systemd names the stream that leads to the journal, since a child may have redirected its own.
pub(super) fn is_under_journal() -> bool {
    let stream = rustix::fs::fstat(stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream))
}

enum Target {
    Stream { zone: TimeZone, coloured: bool },
    Journal(Option<UnixDatagram>),
}

impl Target {
    fn detect() -> Self {
        if is_under_journal() {
            return Self::Journal(UnixDatagram::unbound().ok());
        }
        Self::Stream {
            zone: TimeZone::system(),
            coloured: stderr().is_terminal() && env::var_os("NO_COLOR").is_none(),
        }
    }

    fn write(&self, line: &Line) {
        let text = match self {
            Self::Stream { zone, coloured } => line.stamped(zone, *coloured),
            Self::Journal(Some(socket))
                if socket.send_to(line.datagram().as_bytes(), JOURNAL_SOCKET).is_ok() =>
            {
                return;
            }
            // The stream carries priorities too, though no fields.
            Self::Journal(_) => format!("<{}>{}", line.priority(), line.bare()),
        };
        let _ = stderr().write_all((text + "\n").as_bytes());
    }
}
