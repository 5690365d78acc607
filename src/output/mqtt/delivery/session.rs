//! One connection: sends the queue in order, trims it as the broker acknowledges, and notices a
//! broker that has stalled.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rumqttc::Packet;
use tokio::time::{Instant, sleep_until};
use tracing::error;

use super::Courier;
use super::failure::Failure;
use super::outlet::Outlet;
use super::wire::Wire;
use crate::output::queue::{Outgoing, Queue};
use crate::output::size::Size;

/// In bytes a second. A large packet is given the time that it would take on so poor a link.
const SLOWEST_LINK: u64 = 4000;

pub(super) struct Session<'a, 'b> {
    courier: &'a mut Courier<'b>,
    outlet: Outlet<'b>,
    awaits_pong: bool,
    /// Since when the broker has owed an answer, and given none.
    owed_since: Option<Instant>,
}

impl<'a, 'b> Session<'a, 'b> {
    pub fn new(courier: &'a mut Courier<'b>, wire: Wire) -> Self {
        let outlet = Outlet::new(wire, &courier.settings.prefix);
        Self { courier, outlet, awaits_pong: false, owed_since: None }
    }

    /// Ends well only when the output is stopping.
    pub async fn run(mut self) -> Result<(), Failure> {
        let result = self.converse().await;
        if matches!(result, Err(Failure::Closed)) {
            self.courier.packet_limit.note_hang_up(self.outlet.window.largest_size());
        }
        result
    }

    async fn converse(&mut self) -> Result<(), Failure> {
        // Alone, so that a broker that takes nothing is not mistaken for one with a size limit.
        self.announce(&self.courier.identity.greeting()).await?;
        self.courier.spool.retained_in_doubt.notify_one();
        let stop = self.courier.stop;
        loop {
            self.fill()?;
            let has_unsent = || self.courier.spool.look(Queue::has_unsent);
            if stop.begun.is_cancelled()
                && self.outlet.window.is_empty()
                && (stop.last_call.is_cancelled() || !has_unsent())
            {
                break;
            }
            let is_running = !stop.begun.is_cancelled();
            let filled = &self.courier.spool.filled;
            tokio::select! {
                exchanged = self.exchange() => exchanged?,
                () = filled.notified() => {}
                () = stop.begun.cancelled(), if is_running => {}
            }
        }
        self.announce(&self.courier.identity.farewell()).await?;
        self.outlet.wire.disconnect().await;
        Ok(())
    }

    async fn announce(&mut self, status: &str) -> Result<(), Failure> {
        self.outlet.announce(&self.courier.identity.status_topic, status);
        while !self.outlet.window.is_empty() {
            self.exchange().await?;
        }
        Ok(())
    }

    fn fill(&mut self) -> Result<(), Failure> {
        let spool = self.courier.spool;
        if self.courier.stop.last_call.is_cancelled() {
            return Ok(());
        }
        spool.change(|queue| {
            while self.outlet.window.has_room()
                && let Some(Outgoing { lane, message, .. }) = queue.next_to_send()
            {
                if !self.outlet.send(lane, message, &self.courier.packet_limit) {
                    spool.health().lost.fetch_add(1, Relaxed);
                    if self.courier.oversized.admit().is_some() {
                        error!(
                            "a point on the MQTT topic {} (a record of {}) is too large for the broker, and is dropped; raise the broker's limit and restart",
                            message.topic,
                            Size(message.payload.len() as u64)
                        );
                    }
                }
                self.trim(queue);
            }
            Ok(())
        })
    }

    /// Sends, and waits for the next answers or the next ping. Dropping the future loses nothing.
    async fn exchange(&mut self) -> Result<(), Failure> {
        let keep_alive = self.courier.settings.keep_alive;
        let transit = Duration::from_secs(self.outlet.window.oldest_size() as u64 / SLOWEST_LINK);
        let is_owed = self.awaits_pong || !self.outlet.window.is_empty();
        self.owed_since = is_owed.then(|| self.owed_since.unwrap_or_else(Instant::now));
        let deadline = match self.owed_since {
            Some(since) => since + keep_alive + transit,
            None => self.outlet.last_sent + keep_alive / 2,
        };
        tokio::select! {
            biased;
            packet = self.outlet.wire.receive() => return self.take_answers(packet?),
            () = sleep_until(deadline) => {}
        }
        if is_owed {
            return Err(Failure::Silent(keep_alive + transit));
        }
        self.outlet.wire.put(&Packet::PingReq);
        (self.awaits_pong, self.outlet.last_sent) = (true, Instant::now());
        Ok(())
    }

    fn take_answers(&mut self, first: Packet) -> Result<(), Failure> {
        let mut next = Some(first);
        while let Some(packet) = next {
            match packet {
                Packet::PubAck(ack) => self.outlet.window.acknowledge(ack.pkid),
                Packet::PingResp if self.awaits_pong => {
                    (self.awaits_pong, self.owed_since) = (false, None);
                }
                Packet::PingResp => {}
                _ => return Err(Failure::Garbled),
            }
            next = self.outlet.wire.received()?;
        }
        let spool = self.courier.spool;
        spool.change(|queue| self.trim(queue));
        if spool.look(Queue::waiting) == 0 && self.courier.report.caught_up() {
            spool.report_drops();
        }
        Ok(())
    }

    fn trim(&mut self, queue: &mut Queue) {
        while let Some(packet) = self.outlet.window.pop_acknowledged() {
            self.owed_since = None;
            self.courier.packet_limit.note_taken(packet.size);
            if packet.ends_record {
                queue.acknowledge();
            }
        }
    }
}
