//! Hears each caller's greeting, and hands the call to its bus or turns it away.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_all;
use tokio::time::{Instant, timeout_at};

use super::greeting::{Greeting, More, identify};
use super::report::{Refusal, Report};
use super::slot::Slot;
use super::socket::Call;
use crate::link::accept::LONGEST_GREETING;

/// Beyond one for each bus, since all modems dial at once after a restart.
const MOST_STRANGERS: usize = 64;
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// A greeting is over after this long a pause.
const PAUSE: Duration = Duration::from_millis(200);
/// The same, if it may yet become another bus's. A lost piece is sent again within this time.
const LONG_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Callers {
    /// Oldest first.
    strangers: Vec<Stranger>,
    report: Report,
}

/// A caller that is not yet known to be a bus's modem.
struct Stranger {
    call: Call,
    heard: Vec<u8>,
    first_piece: usize,
    greeting: Greeting,
    /// When it is judged by what it has sent.
    due: Instant,
    give_up: Instant,
}

/// What one of the strangers has done.
pub(super) struct Event {
    index: usize,
    kind: EventKind,
}

#[derive(PartialEq)]
enum EventKind {
    Sent,
    HungUp,
    Paused,
}

impl Stranger {
    async fn listen(&mut self) -> EventKind {
        match timeout_at(self.due, self.call.port.receive(&mut self.heard)).await {
            Ok(Ok(())) => EventKind::Sent,
            Ok(Err(_)) => EventKind::HungUp,
            Err(_) => EventKind::Paused,
        }
    }

    /// Returns whether there is nothing more to wait for.
    fn note_bytes(&mut self, slots: &[Arc<Slot>]) -> bool {
        // The rest of an unknown greeting is only for the log.
        if self.greeting == Greeting::Unknown {
            return self.heard.len() >= LONGEST_GREETING;
        }
        if self.first_piece == 0 {
            self.first_piece = self.heard.len();
        }
        let buses: Vec<_> = slots.iter().map(|slot| &slot.settings).collect();
        self.greeting = identify(&self.heard, self.first_piece, &buses);
        self.due = match self.greeting {
            Greeting::Begun => self.give_up,
            Greeting::Whole { more: More::No, .. } => return true,
            Greeting::Whole { more: More::Likely, .. } => Instant::now() + LONG_PAUSE,
            Greeting::Whole { .. } | Greeting::Unknown => Instant::now() + PAUSE,
        };
        false
    }
}

impl Callers {
    pub fn new(listen: SocketAddr) -> Self {
        Self { strangers: Vec::new(), report: Report::new(listen) }
    }

    pub fn admit(&mut self, call: Call, slots: &[Arc<Slot>]) {
        // A config lets a bus without a greeting share none of its addresses with another.
        match slots.iter().rfind(|slot| slot.settings.allows(call.caller)) {
            None => return self.report.turned_away(call.caller, Refusal::NotAllowed),
            Some(slot) if slot.settings.greeting.is_none() => return slot.put(call),
            Some(_) => {}
        }
        if self.strangers.len() >= MOST_STRANGERS + slots.len() {
            self.make_room();
        }
        let give_up = Instant::now() + GREETING_TIMEOUT;
        self.strangers.push(Stranger {
            call,
            heard: Vec::new(),
            first_piece: 0,
            greeting: Greeting::Begun,
            due: give_up,
            give_up,
        });
    }

    /// Refusing the newcomer would let idle connections lock the modems out. The least promising
    /// caller goes instead: the oldest from the address that has the most.
    fn make_room(&mut self) {
        let mut calls = BTreeMap::<IpAddr, usize>::new();
        for stranger in &self.strangers {
            *calls.entry(stranger.call.caller).or_default() += 1;
        }
        let suspicion = |index: &usize| {
            let Stranger { call, greeting, .. } = &self.strangers[*index];
            let has_greeted = matches!(greeting, Greeting::Whole { .. });
            (*greeting == Greeting::Unknown, !has_greeted, calls[&call.caller])
        };
        let Some(index) = (0..self.strangers.len()).rev().max_by_key(suspicion) else { return };
        let Stranger { call, heard, greeting, .. } = self.strangers.remove(index);
        let refusal = match greeting {
            Greeting::Unknown => Refusal::UnknownGreeting(heard),
            _ => Refusal::Crowded,
        };
        self.report.turned_away(call.caller, refusal);
    }

    /// Dropping the future loses nothing.
    pub async fn next_event(&mut self) -> Event {
        if self.strangers.is_empty() {
            return std::future::pending().await;
        }
        let listening = self.strangers.iter_mut().map(|stranger| Box::pin(stranger.listen()));
        let (kind, index, _) = select_all(listening).await;
        Event { index, kind }
    }

    pub fn handle(&mut self, Event { index, kind }: Event, slots: &[Arc<Slot>]) {
        if kind == EventKind::Sent && !self.strangers[index].note_bytes(slots) {
            return;
        }
        let Stranger { call, heard, greeting, .. } = self.strangers.remove(index);
        let refusal = match greeting {
            // A call that has ended must replace no other, and a mere knock is no news.
            Greeting::Whole { .. } if kind == EventKind::HungUp => return,
            _ if heard.is_empty() && kind == EventKind::HungUp => return,
            _ if heard.is_empty() => Refusal::NoGreeting,
            Greeting::Begun | Greeting::Unknown => Refusal::UnknownGreeting(heard),
            Greeting::Whole { len, .. } => {
                // What came after it is a heartbeat, or a reply that is no longer awaited.
                let is_greeted =
                    |slot: &&Arc<Slot>| slot.settings.greeting.as_deref() == Some(&heard[..len]);
                match slots
                    .iter()
                    .filter(is_greeted)
                    .rfind(|slot| slot.settings.allows(call.caller))
                {
                    Some(slot) => return slot.put(call),
                    None => Refusal::NotAllowed,
                }
            }
        };
        self.report.turned_away(call.caller, refusal);
    }
}
