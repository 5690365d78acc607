mod files;
mod output;

use std::fs;
use std::path::{Path, PathBuf};

use super::*;

const ROOMY: u64 = 1 << 30;

fn options(limit: u64) -> Options {
    let (kind, format) = (OutputKind::recording("mqtt"), Format::Json);
    Options { kind, name: "MQTT", folder: "queue", limit, format, side_file: None }
}

/// A queue whose disk work the test does by hand. Dropping it is a kill.
struct Manual {
    spool: Arc<Spool>,
    disk: Disk,
}

impl Manual {
    fn new(folder: &Path, limit: u64) -> Self {
        let spool = Arc::new(Spool::new(options(limit), Arc::default()));
        Self { disk: Disk::new(folder.into(), Arc::clone(&spool)), spool }
    }

    fn open(folder: &Path, limit: u64) -> Self {
        let mut queue = Self::new(folder, limit);
        queue.disk.open().unwrap();
        queue
    }

    fn push(&self, lane: Lane, label: usize) -> Number {
        let payload = format!("{label:0100}");
        let message = Message { topic: "meter/any", payload: payload.as_bytes(), retain: false };
        self.spool.change(|queue| queue.push(lane, message))
    }

    fn save(&mut self) {
        self.spool.change(Queue::make_all_due);
        self.disk.save().unwrap();
    }

    fn next<T>(&mut self, look: impl Fn(Outgoing) -> T) -> Option<T> {
        loop {
            let next = self.spool.change(|queue| queue.next_to_send().map(&look));
            if next.is_some() || !self.spool.look(Queue::has_unsent) {
                return next;
            }
            self.disk.read().unwrap();
        }
    }

    fn send(&mut self) -> Option<usize> {
        self.next(|next| str::from_utf8(next.message.payload).unwrap().parse().unwrap())
    }

    fn acknowledge(&self) {
        self.spool.change(Queue::acknowledge);
    }

    fn rewind(&self) {
        self.spool.change(Queue::rewind);
    }

    fn drain(&mut self) -> Vec<usize> {
        let labels = std::iter::from_fn(|| self.send().inspect(|_| self.acknowledge())).collect();
        assert_eq!(self.waiting(), self.spool.look(Queue::waiting_aside));
        self.save();
        labels
    }

    fn waiting(&self) -> u64 {
        self.spool.look(Queue::waiting)
    }

    fn lost(&self) -> u64 {
        self.spool.health().lost.load(std::sync::atomic::Ordering::Relaxed)
    }
}

fn files(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}
