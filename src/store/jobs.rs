//! The order in which the store's thread works.

use std::collections::VecDeque;

use tokio::sync::mpsc::UnboundedReceiver;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Priority {
    /// The gateway's own work, which keeps its order.
    Gateway,
    /// A listing for a person or a script, of which any number may come at once.
    Listing,
}

/// Hands out a listing only while none of the gateway's own work waits.
pub(super) struct Jobs<T> {
    incoming: UnboundedReceiver<(Priority, T)>,
    listings: VecDeque<T>,
}

impl<T> Jobs<T> {
    pub fn new(incoming: UnboundedReceiver<(Priority, T)>) -> Self {
        Self { incoming, listings: VecDeque::new() }
    }

    pub fn blocking_next(&mut self) -> Option<T> {
        self.waiting().or_else(|| Some(self.incoming.blocking_recv()?.1))
    }

    #[cfg(test)]
    pub async fn next(&mut self) -> Option<T> {
        match self.waiting() {
            Some(job) => Some(job),
            None => Some(self.incoming.recv().await?.1),
        }
    }

    fn waiting(&mut self) -> Option<T> {
        while let Ok((priority, job)) = self.incoming.try_recv() {
            match priority {
                Priority::Gateway => return Some(job),
                Priority::Listing => self.listings.push_back(job),
            }
        }
        self.listings.pop_front()
    }
}
