//! The open streams, each with its filter and its backlog.

use std::sync::Arc;

use axum::body::Bytes;
use axum::http::StatusCode;
use serde::Deserialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::reply::Refusal;
use crate::model::{Shared, Update};

/// Well below the limit on connections, so that streams cannot crowd out a scrape.
pub(super) const MOST_STREAMS: usize = 32;
/// A few polls of the largest device. Streams share the bytes of a record.
const BACKLOG_BYTES: usize = 4 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Filter {
    pub device: Option<String>,
    /// Separated by commas.
    kind: Option<String>,
}

impl Filter {
    pub fn kinds(&self) -> impl Iterator<Item = &str> {
        self.kind.iter().flat_map(|kinds| kinds.split(','))
    }

    fn admits(&self, update: &Update) -> bool {
        self.device.as_ref().is_none_or(|name| name == update.device())
            && (self.kind.is_none() || self.kinds().any(|kind| kind == update.kind()))
    }
}

pub(super) struct Queued {
    pub event: Bytes,
    /// Its share of the backlog, which is freed with it.
    _share: OwnedSemaphorePermit,
}

#[derive(Default)]
pub(super) struct Subscribers(Shared<Vec<Subscriber>>);

struct Subscriber {
    filter: Filter,
    queue: mpsc::UnboundedSender<Queued>,
    /// A permit for each byte that the backlog can still take.
    room: Arc<Semaphore>,
    /// Records dropped since the client was last told.
    lost: u64,
}

impl Subscribers {
    pub fn send(&self, update: &Update) {
        let mut event = None;
        for subscriber in self.0.lock().iter_mut() {
            if !subscriber.queue.is_closed() && subscriber.filter.admits(update) {
                subscriber.offer(event.get_or_insert_with(|| encode(update)));
            }
        }
    }

    /// When all places are taken, a stream that is losing records gives up its own.
    pub fn add(&self, filter: Filter) -> Result<mpsc::UnboundedReceiver<Queued>, Refusal> {
        let mut subscribers = self.0.lock();
        subscribers.retain(|subscriber| !subscriber.queue.is_closed());
        if subscribers.len() == MOST_STREAMS {
            let stuck = subscribers.iter().position(|other| other.lost > 0).ok_or_else(|| {
                let cause = format!("{MOST_STREAMS} streams are open, which is the limit");
                Refusal(StatusCode::SERVICE_UNAVAILABLE, cause)
            })?;
            subscribers.remove(stuck);
        }
        let (queue, receiver) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(BACKLOG_BYTES));
        subscribers.push(Subscriber { filter, queue, room, lost: 0 });
        Ok(receiver)
    }
}

impl Subscriber {
    fn offer(&mut self, event: &Bytes) {
        // A record larger than the whole backlog still passes when nothing else waits.
        let size = event.len().min(BACKLOG_BYTES) as u32;
        let Ok(share) = Arc::clone(&self.room).try_acquire_many_owned(size) else {
            self.lost += 1;
            return;
        };
        let event = match std::mem::take(&mut self.lost) {
            0 => event.clone(),
            lost => {
                let data = format!(r#"{{"kind":"lost","records":{lost}}}"#);
                [format!("event: lost\ndata: {data}\n\n").as_bytes(), event].concat().into()
            }
        };
        let _ = self.queue.send(Queued { event, _share: share });
    }
}

fn encode(update: &Update) -> Bytes {
    let mut event = format!("event: {}\ndata: ", update.kind()).into_bytes();
    update.write_json(&mut event);
    event.extend_from_slice(b"\n\n");
    event.into_boxed_slice().into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Body;
    use crate::testing::device;

    const EVERYTHING: Filter = Filter { device: None, kind: None };

    fn send_mebibytes(subscribers: &Subscribers, count: usize) {
        let reason = "x".repeat((1 << 20) - 200);
        let update = Update::now(&device("meter", &[]), Body::Offline { reason });
        (0..count).for_each(|_| subscribers.send(&update));
    }

    #[test]
    fn a_slow_client_has_a_bounded_backlog_and_is_told_what_it_lost() {
        let subscribers = Subscribers::default();
        let mut queue = subscribers.add(EVERYTHING).ok().unwrap();
        send_mebibytes(&subscribers, 7);
        assert_eq!(std::iter::from_fn(|| queue.try_recv().ok()).count(), 4);
        send_mebibytes(&subscribers, 1);
        let notice = b"event: lost\ndata: {\"kind\":\"lost\",\"records\":3}\n\nevent: status\n";
        assert!(queue.try_recv().unwrap().event.starts_with(notice));
    }

    #[test]
    fn at_the_limit_only_a_stuck_stream_makes_way() {
        let subscribers = Subscribers::default();
        let queues: Vec<_> = (0..MOST_STREAMS).map(|_| subscribers.add(EVERYTHING)).collect();
        assert!(queues.iter().all(Result::is_ok) && subscribers.add(EVERYTHING).is_err());
        send_mebibytes(&subscribers, 5);
        assert!(subscribers.add(EVERYTHING).is_ok());
    }
}
