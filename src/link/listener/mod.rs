//! Listens for the serial servers and modems that dial in. The buses that share a port share its
//! listener, which lasts for as long as one of them does.

mod callers;
mod greeting;
mod report;
mod slot;
mod socket;

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock, Weak};
use std::thread::ThreadId;
use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use super::accept::Settings;
use super::port::Port;
use crate::model::Shared;
use crate::throttle::Throttle;
use callers::Callers;
use slot::Slot;
use socket::Socket;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// A modem that takes requests and never answers may be stuck, which a new call can mend.
const LONGEST_SILENCE: Duration = Duration::from_secs(600);

static LISTENERS: LazyLock<Shared<Vec<Weak<Listener>>>> = LazyLock::new(Shared::default);

struct Listener {
    address: SocketAddr,
    /// Each test has a machine of its own.
    test: Option<ThreadId>,
    state: Arc<Shared<State>>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct State {
    slots: Vec<Arc<Slot>>,
    /// Why the port cannot be had.
    fault: Option<String>,
}

/// One bus's place at a listener.
pub(super) struct DialIn {
    listener: Arc<Listener>,
    slot: Arc<Slot>,
    /// Of the last call that was taken.
    caller: Option<IpAddr>,
    silent_since: Option<Instant>,
}

impl DialIn {
    /// Begins to listen, if no other bus does so on this port.
    pub fn new(settings: &Settings) -> Self {
        let listener = Listener::at(settings.listen);
        let slot = Arc::new(Slot::new(settings.clone()));
        listener.state.lock().slots.push(Arc::clone(&slot));
        Self { listener, slot, caller: None, silent_since: None }
    }

    pub fn is_listening(&self) -> bool {
        self.listener.state.lock().fault.is_none()
    }

    pub fn caller(&self) -> Option<IpAddr> {
        self.caller
    }

    /// Without a greeting, nothing shows that a call has more right than the connection in use.
    fn may_take(&self, is_connected: bool) -> bool {
        !is_connected || self.slot.settings.greeting.is_some()
    }

    pub fn has_call(&self, is_connected: bool) -> bool {
        self.may_take(is_connected) && self.slot.is_filled()
    }

    /// Returns when `has_call` holds.
    pub async fn await_call(&self, is_connected: bool) {
        if !self.may_take(is_connected) {
            return std::future::pending().await;
        }
        self.slot.filled().await;
    }

    /// The error says what is wrong and what to try.
    pub fn take_call(&mut self) -> Result<Port, String> {
        let Some(call) = self.slot.take() else {
            let absent = || format!("no modem has dialled in to {}", self.slot.settings);
            return Err(self.listener.state.lock().fault.clone().unwrap_or_else(absent));
        };
        (self.caller, self.silent_since) = (Some(call.caller), None);
        Ok(call.port)
    }

    /// Takes the news of each exchange. A modem may need minutes to dial again, so silent units
    /// alone are no reason to hang up.
    pub fn should_hang_up(&mut self, port: &Port, is_silent: bool) -> bool {
        if !is_silent {
            self.silent_since = None;
            return false;
        }
        self.slot.clear_if_stale();
        // Requests that pile up in the kernel would be answered when no reply is expected any more.
        port.has_unacknowledged()
            || self.slot.is_filled()
            || self.silent_since.get_or_insert_with(Instant::now).elapsed() >= LONGEST_SILENCE
    }
}

impl Drop for DialIn {
    fn drop(&mut self) {
        self.listener.state.lock().slots.retain(|slot| !Arc::ptr_eq(slot, &self.slot));
    }
}

impl Listener {
    fn at(address: SocketAddr) -> Arc<Self> {
        let test = cfg!(test).then(|| std::thread::current().id());
        let mut listeners = LISTENERS.lock();
        listeners.retain(|listener| listener.strong_count() > 0);
        let is_wanted = |listener: &Arc<Self>| listener.address == address && listener.test == test;
        if let Some(listener) = listeners.iter().filter_map(Weak::upgrade).find(is_wanted) {
            return listener;
        }
        let state = Arc::<Shared<State>>::default();
        let _task = AbortOnDropHandle::new(tokio::spawn(listen(address, Arc::clone(&state))));
        let listener = Arc::new(Self { address, test, state, _task });
        listeners.push(Arc::downgrade(&listener));
        listener
    }
}

async fn listen(address: SocketAddr, state: Arc<Shared<State>>) {
    let mut socket = bind(address, &state).await;
    let (mut callers, mut failures) = (Callers::new(address), Throttle::default());
    let mut sweeps = interval(SWEEP_INTERVAL);
    sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            _ = sweeps.tick() => state.lock().slots.iter().for_each(|slot| slot.clear_if_stale()),
            event = callers.next_event() => callers.handle(event, &state.lock().slots),
            accepted = socket.accept() => match accepted {
                Ok(call) => {
                    callers.admit(call, &state.lock().slots);
                    // In a flood, the buses and the greetings that have come still get their turn.
                    yield_now().await;
                }
                Err(error) => {
                    if failures.admit().is_some() {
                        warn!("cannot take a call to {address}: {error}");
                    }
                    sleep(RETRY_PAUSE).await;
                }
            },
        }
    }
}

async fn bind(address: SocketAddr, state: &Shared<State>) -> Socket {
    // After a reload, the listener that had the port may not have ended yet.
    let mut is_first_try = true;
    loop {
        match Socket::bind(address).await {
            Ok(socket) => {
                state.lock().fault = None;
                return socket;
            }
            Err(_) if std::mem::take(&mut is_first_try) => {}
            Err(fault) => state.lock().fault = Some(fault),
        }
        sleep(RETRY_PAUSE).await;
    }
}

#[cfg(test)]
mod tests;
