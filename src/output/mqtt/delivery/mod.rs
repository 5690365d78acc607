//! Takes the queue to the broker, connecting again for as long as it takes.

mod failure;
mod identity;
mod outlet;
mod packet_limit;
mod report;
mod session;
mod split;
mod window;
mod wire;

use std::time::Duration;

use tokio::time::{Instant, sleep};

pub(super) use identity::Identity;

use self::failure::Failure;
use self::packet_limit::PacketLimit;
use self::report::Report;
use self::session::Session;
use self::wire::Wire;
use super::Settings;
use crate::output::queue::{Queue, Spool, Stop};
use crate::throttle::Throttle;

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A connection that ends sooner is part of the same trouble as the one before.
const STEADY: Duration = Duration::from_secs(10);

pub(super) struct Courier<'a> {
    settings: &'a Settings,
    identity: Identity,
    spool: &'a Spool,
    stop: &'a Stop,
    packet_limit: PacketLimit,
    report: Report<'a>,
    oversized: Throttle,
}

impl<'a> Courier<'a> {
    pub fn new(
        settings: &'a Settings,
        identity: Identity,
        spool: &'a Spool,
        stop: &'a Stop,
    ) -> Self {
        Self {
            settings,
            identity,
            spool,
            stop,
            packet_limit: PacketLimit::new(settings.max_packet_size),
            report: Report::new(&settings.broker),
            oversized: Throttle::default(),
        }
    }

    /// Returns once the stop has begun, and either all is delivered or the broker is away.
    pub async fn deliver(mut self) {
        let mut pause = FIRST_PAUSE;
        loop {
            let began = Instant::now();
            let was_steady = self.attempt().await && began.elapsed() >= STEADY;
            if self.stop.begun.is_cancelled() {
                return;
            }
            pause = if was_steady { FIRST_PAUSE } else { pause };
            // Uneven, so that a fleet does not come back all at once.
            let wait = sleep(pause.mul_f32(0.75 + fastrand::f32() / 4.0));
            self.stop.begun.run_until_cancelled(wait).await;
            pause = LONGEST_PAUSE.min(pause.mul_f32(1.5));
        }
    }

    /// Returns whether there was a connection.
    async fn attempt(&mut self) -> bool {
        let connect = self.identity.connect_packet(self.settings);
        let cause = match Wire::connect(self.settings, connect).await {
            Ok(wire) => {
                self.use_connection(wire).await;
                return true;
            }
            Err(Failure::Closed) => {
                "it hangs up at once; is this port for mqtt:// or mqtts://? See its log".into()
            }
            Err(failure) => failure.to_string(),
        };
        self.report.failed("cannot connect to", &cause);
        false
    }

    async fn use_connection(&mut self, wire: Wire) {
        self.report.connected(&self.identity.client_id, self.spool.look(Queue::waiting));
        let began = Instant::now();
        let result = Session::new(self, wire).run().await;
        self.spool.change(Queue::rewind);
        let Err(failure) = result else { return };
        let hint = match failure {
            Failure::Closed if began.elapsed() < STEADY => {
                " within seconds; if that recurs, another client may have the same id"
            }
            _ => "",
        };
        self.report.failed("lost", &format!("{failure}{hint}"));
    }
}

#[cfg(test)]
mod tests;
