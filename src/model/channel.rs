//! The broadcast channel, and a quieter copy of it for the log.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::broadcast::{Receiver, Sender};

use super::Update;

/// Room for a burst in which a few thousand devices all report at once.
pub(crate) const CHANNEL_CAPACITY: usize = 4096;

/// Having no subscriber is no fault, so publishing cannot fail.
#[derive(Clone)]
pub(crate) struct Channel {
    all: Sender<Arc<Update>>,
    news: Sender<Arc<Update>>,
    carries_registers: Arc<AtomicBool>,
}

impl Channel {
    pub fn new() -> Self {
        Self {
            all: Sender::new(CHANNEL_CAPACITY),
            news: Sender::new(CHANNEL_CAPACITY),
            carries_registers: Arc::default(),
        }
    }

    pub fn publish(&self, update: Arc<Update>) {
        let _ = self.all.send(Arc::clone(&update));
        let _ = self.news.send(update);
    }

    /// For values that only show that a device goes on as before.
    pub fn publish_routine(&self, update: Arc<Update>) {
        let _ = self.all.send(update);
    }

    pub fn subscribe(&self) -> Receiver<Arc<Update>> {
        self.all.subscribe()
    }

    /// From now on, values come with the replies behind them.
    pub fn subscribe_with_registers(&self) -> Receiver<Arc<Update>> {
        self.carries_registers.store(true, Relaxed);
        self.subscribe()
    }

    pub fn carries_registers(&self) -> bool {
        self.carries_registers.load(Relaxed)
    }

    /// Without the routine values, so that a steady site does not wake the subscriber at all.
    pub fn subscribe_to_news(&self) -> Receiver<Arc<Update>> {
        self.news.subscribe()
    }
}
