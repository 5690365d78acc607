//! Someone who asks something of the gateway, as the control socket would pass it on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;
use serde::de::DeserializeOwned;

use super::check::user_of;
use super::frame::Sample;
use super::host::{Host, sleep};
use super::world::World;
use crate::control::{self, Call, ChangeOrder, ChangeReport, Controller, Readout, StoredEntry};
use crate::store::Listing;

pub struct Caller {
    pub host: Host,
    pub controller: Controller,
    pub dice: Rng,
}

impl Caller {
    async fn ask<T: DeserializeOwned>(&self, call: Call, caller: control::Caller) -> Option<T> {
        let answer = self.controller.answer(call, caller).await.ok()?;
        Some(serde_json::from_str(answer.get()).unwrap())
    }

    /// Reads some or all points of a device.
    pub async fn read(mut self) {
        let choose = |world: &mut World| {
            let index = self.dice.usize(..world.devices.len());
            let device = &world.devices[index];
            let point = self.dice.choice(&device.model.points).filter(|_| self.dice.bool());
            let points: Vec<_> = point.iter().map(|point| point.name.clone()).collect();
            world.time.note(format_args!("a caller reads {points:?} of {}", device.name));
            let began = world.checks.values.mark(index, device, world.time.now);
            (index, began, Call::Read { device: device.name.clone(), points })
        };
        let (index, began, call) = self.host.with(choose).await;
        let Some(readout) = self.ask::<Readout>(call, control::Caller::new("reader")).await else {
            return;
        };
        // A thread describes the readout. The clock waits for it, but this moment's tasks do not.
        tokio::task::yield_now().await;
        let check = |World { checks, devices, time, .. }: &mut World| {
            for point in &readout.points {
                if let Ok(value) = &point.value {
                    checks.values.check(
                        index,
                        &devices[index],
                        &point.name,
                        value.get(),
                        began,
                        time,
                    );
                }
            }
        };
        self.host.with(check).await;
    }

    /// Orders a write or a command. The order may be slow to arrive, and its caller may leave.
    pub async fn order(mut self) {
        let Some((id, order)) = self.host.with(|world| give_order(world, &mut self.dice)).await
        else {
            return;
        };
        let delay = if self.dice.u8(..20) == 0 { self.dice.u64(..20_000) } else { 0 };
        let patience = if self.dice.u8(..6) == 0 { self.dice.u64(..600) } else { 3_600_000 };
        let has_left = Arc::new(AtomicBool::new(false));
        let seen_to_leave = Arc::clone(&has_left);
        let is_present = Arc::new(move || !seen_to_leave.load(Ordering::Relaxed));
        let caller = control::Caller { is_present, ..control::Caller::new(user_of(id)) };
        sleep(delay).await;
        let report = tokio::select! {
            biased;
            report = self.ask::<ChangeReport>(Call::Change(order), caller) => report,
            () = sleep(patience) => None,
        };
        let conclude = |World { checks, devices, time, .. }: &mut World| match report {
            Some(report) => {
                let device = &devices[checks.orders.get(id).device];
                checks.orders.note_verdict(id, report.verdict, device, &mut checks.values, time);
            }
            None => {
                time.note(format_args!("the caller of order {id} leaves"));
                has_left.store(true, Ordering::Relaxed);
                checks.orders.get(id).caller_has_left = true;
            }
        };
        self.host.with(conclude).await;
    }

    /// Takes the stored events and writes, as an output does when a daemon starts.
    pub async fn catch_up(self) {
        let call =
            Call::Events(Listing { device: None, limit: u32::MAX, since: None, kinds: Vec::new() });
        let entries: Vec<StoredEntry> =
            self.ask(call, control::Caller::new("output")).await.unwrap();
        let check = |World { checks, devices, time, .. }: &mut World| {
            for entry in entries {
                checks.note_record(entry.record.get(), devices, time);
            }
        };
        self.host.with(check).await;
    }
}

fn give_order(world: &mut World, dice: &mut Rng) -> Option<(usize, ChangeOrder)> {
    let index = dice.usize(..world.devices.len());
    let device = &world.devices[index];
    let order = dice.choice(&device.model.controls)?.order(dice);
    if order.erases_log && device.hides_events() {
        return None;
    }
    let (target, value) = (order.target.clone(), order.value.clone());
    let sample = Sample { device: index, version: device.version };
    let id = world.checks.orders.give(order, sample, world.time.now)?;
    world.time.note(format_args!("order {id}: {} {target} {value:?}", device.name));
    Some((
        id,
        ChangeOrder { device: device.name.clone(), target, value, dry_run: false, given_at: None },
    ))
}
