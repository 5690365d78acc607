//! Answers each call, whether it came over the socket or from this process.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde_json::value::RawValue;
use tokio::sync::watch;
use tracing::info;

use super::caller::Caller;
use super::change::{self, Recorder};
use super::fleet::{Fleet, Target};
use super::messages::{Answer, Call, Probed, StoredEntry, Trouble, encode};
use super::reload::Reloads;
use super::{read, status};
use crate::bus::Handle;
use crate::document::Mistake;
use crate::history::Recording;
use crate::model::{Outputs, Span, Table, Unit};
use crate::poll::Operation;
use crate::profile::Profile;
use crate::protocol::{self, Failure, Peer, Request};
use crate::store::{Listed, Listing, Store};

/// Carries out requests on the buses of the config in force.
#[derive(Clone)]
pub(crate) struct Controller {
    pub fleet: watch::Receiver<Fleet>,
    pub store: Store,
    pub recorder: Recorder,
    pub outputs: Arc<Outputs>,
    pub reloads: Reloads,
}

impl Controller {
    pub async fn answer(&self, request: Call, caller: Caller) -> Answer {
        match request {
            Call::Status => {
                encode(&status::of(&self.fleet.borrow(), &self.outputs, self.reloads.failure()))
            }
            Call::Reload => {
                info!("{} asked for a reload", caller.user);
                encode(&self.reloads.ask().await?)
            }
            Call::HasLoaded { fingerprint } => encode(&self.reloads.has_loaded(&fingerprint)),
            Call::Caution { device, command } => {
                let target = self.find(&device)?;
                let profile = &target.bus.setups[target.index].profile;
                if !profile.commands.iter().any(|known| known.name == command) {
                    return Err(change::no_such_command(profile, &command).into());
                }
                encode(&change::caution(&target, &command).await)
            }
            Call::Read { device, points } => {
                encode(&read::points(&self.find(&device)?, &points).await?)
            }
            Call::Change(order) => {
                let (recorder, target) = (self.recorder.clone(), self.find(&order.device)?);
                let gate = target.gate.clone();
                let report = gate.spawn(change::carry_out(recorder, target, order, caller));
                encode(&report.await.map_err(|error| Trouble::Failed(error.to_string()))?)
            }
            Call::Trace { name, on } => encode(&self.trace(&name, on, &caller.user)?),
            Call::Events(listing) => encode(&stored_entries(&self.store, listing).await?),
            Call::Probe { bus, probe } => {
                let span = Span::new(probe.table, probe.start, probe.count);
                if !(1..=125).contains(&span.count) || span.end() > 1 << 16 {
                    return Err(Trouble::Failed("a probe reads 1 to 125 addresses".into()));
                }
                encode(&self.probe(&bus, probe.unit, Request::Read(span), probe.timeout_ms).await?)
            }
            Call::ProbeIdentity { bus, unit, identity, timeout_ms } => {
                encode(&self.probe(&bus, unit, Request::Identity(identity), timeout_ms).await?)
            }
            Call::UnsavedHistory { state_dir, device } => {
                let unsaved = Recording::find(&state_dir).map(|history| history.unsaved(&device));
                encode(&unsaved.unwrap_or_default())
            }
        }
    }

    /// Whether a write or command is in progress.
    pub fn is_busy(&self) -> bool {
        self.fleet.borrow().iter().any(|bus| bus.gate.is_busy())
    }

    fn handles(&self) -> Vec<Arc<Handle>> {
        self.fleet.borrow().iter().map(|bus| Arc::clone(&bus.handle)).collect()
    }

    fn find(&self, device: &str) -> Result<Target, Mistake> {
        Target::find(&self.fleet.borrow(), device)
    }

    /// Returns the devices concerned: those of a bus, or one.
    pub fn trace(&self, name: &str, on: bool, user: &str) -> Result<Vec<String>, Mistake> {
        let (fleet, mut switched) = (self.handles(), Vec::new());
        for bus in fleet.iter() {
            for (device, switch) in bus.config.devices.iter().zip(&bus.tracing) {
                if name == device.name || name == bus.config.name {
                    switch.store(on, Ordering::Relaxed);
                    switched.push(device.name.clone());
                }
            }
        }
        if switched.is_empty() {
            let names = fleet.iter().flat_map(|bus| {
                bus.config.devices.iter().map(|device| &device.name).chain([&bus.config.name])
            });
            return Err(Mistake::new(format!("there is no bus or device `{name}`"))
                .suggest(name, names.map(String::as_str)));
        }
        info!("{user} switched tracing {} for {name}", if on { "on" } else { "off" });
        Ok(switched)
    }

    async fn probe(
        &self,
        name: &str,
        unit: Unit,
        request: Request,
        timeout_ms: u64,
    ) -> Result<Probed, Trouble> {
        let fleet = self.handles();
        let bus = fleet.iter().find(|bus| bus.config.name == name).ok_or_else(|| {
            Mistake::new(format!("there is no bus `{name}`"))
                .suggest(name, fleet.iter().map(|bus| bus.config.name.as_str()))
        })?;
        let devices = &bus.config.devices;
        // A TCP device often answers units 0 and 255 as its own.
        let mut reached =
            devices.iter().filter(|known| [known.peer.unit.0, 0, 255].contains(&unit.0));
        if reached
            .any(|known| request.spans().iter().any(|&span| is_forbidden(&known.profile, span)))
        {
            return Ok(Probed::Withheld);
        }
        let mut peer = Peer::new(unit, Duration::from_millis(timeout_ms.clamp(1, 60_000)));
        if let Some(index) = devices.iter().position(|known| known.peer.unit == unit) {
            let known = &devices[index];
            peer = known.peer;
            // Until the scheduler has met the unit, any reply could be one to an earlier process.
            if bus.bus.devices[index].health.lock().online.is_none() {
                let any_point = known.poll_list.polled.iter().copied().take(1).collect();
                let _ = bus.run(index, Operation::ReadFresh(any_point)).await;
            }
        }
        Ok(bus.probe(peer, request).await.map_err(Trouble::Failed)?.result.into())
    }
}

fn is_forbidden(profile: &Profile, span: Span) -> bool {
    // Many units serve their holding registers as inputs too.
    let mirrors_a_secret = |address| {
        profile.secrets.touches(Span::new(Table::Holding, address, 1))
            && !profile.readable.covers(Span::new(Table::Input, address, 1))
    };
    profile.forbidden.touches(span)
        || (span.table == Table::Input && span.addresses().any(mirrors_a_secret))
}

impl From<Result<protocol::Reply, Failure>> for Probed {
    fn from(result: Result<protocol::Reply, Failure>) -> Self {
        match result {
            Ok(protocol::Reply::Done(blocks)) => {
                Self::Words(blocks.into_iter().flat_map(|block| block.words).collect())
            }
            Ok(protocol::Reply::Refused(exception)) => Self::Refused(exception.0),
            Err(Failure::Timeout(_) | Failure::Gateway(_) | Failure::OtherUnit(_)) => Self::Silence,
            Err(Failure::Owed) => Self::NotYet,
            Err(failure) => Self::Garbled(failure.to_string()),
        }
    }
}

pub(crate) async fn stored_entries(
    store: &Store,
    listing: Listing,
) -> Result<Vec<StoredEntry>, Trouble> {
    let listed =
        store.list(listing).await.map_err(|error| Trouble::Failed(format!("{error:#}")))?;
    let entry = |Listed { time, device, kind, words, record, .. }| {
        Some(StoredEntry { time, device, kind, words, record: RawValue::from_string(record).ok()? })
    };
    Ok(listed.into_iter().filter_map(entry).collect())
}
