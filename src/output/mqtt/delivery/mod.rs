//! Takes the queue to the broker, connecting again for as long as it takes.

mod bans;
mod budget;
mod dial;
mod failure;
mod families;
mod identity;
mod lessons;
#[cfg(test)]
mod mock;
mod outlet;
mod pace;
mod packet;
mod reason;
mod refusals;
mod report;
mod retained;
mod review;
mod search;
mod session;
mod split;
mod terms;
mod vigil;
mod window;
mod wire;

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

pub(super) use identity::Identity;

use self::dial::{Connection, Dialler};
use self::failure::Failure;
use self::lessons::{Blame, Lessons};
use self::report::Report;
use self::review::Review;
use self::session::Session;
use self::terms::Offer;
use super::Settings;
use crate::model::Roster;
use crate::output::queue::{Queue, Spool, Stop};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A connection that ends sooner is part of the same trouble as the one before.
const STEADY: Duration = Duration::from_secs(10);

pub(super) struct Courier<'a> {
    settings: &'a Settings,
    identity: Identity,
    spool: &'a Spool,
    stop: &'a Stop,
    /// A reload may follow a repair of the broker's access list.
    reloads: watch::Receiver<Roster>,
    lessons: Lessons<'a>,
    report: Report<'a>,
    /// What the broker accepted a moment ago. After an outage all is negotiated anew.
    agreed: Option<Offer>,
    review: Review,
    /// For the end of the last connection.
    blame: Blame,
    /// The broker has hung up on the last attempt to connect.
    was_turned_away: bool,
    /// When to queue the retained messages again, which the broker may have lost.
    repeat_retained_at: Option<Instant>,
}

impl<'a> Courier<'a> {
    pub fn new(
        settings: &'a Settings,
        identity: Identity,
        reloads: watch::Receiver<Roster>,
        spool: &'a Spool,
        stop: &'a Stop,
    ) -> Self {
        Self {
            settings,
            identity,
            spool,
            stop,
            reloads,
            lessons: Lessons::new(settings),
            report: Report::new(&settings.broker),
            agreed: None,
            review: Review::default(),
            blame: Blame::None,
            was_turned_away: false,
            repeat_retained_at: None,
        }
    }

    /// Returns once the stop has begun, and either all is delivered or the broker is away.
    pub async fn deliver(mut self) {
        let mut pause = FIRST_PAUSE;
        loop {
            let was_steady = self.attempt().await;
            let is_searching = self.blame != Blame::None && !self.stop.last_call.is_cancelled();
            if self.stop.begun.is_cancelled() && !is_searching {
                return;
            }
            pause = if was_steady || is_searching { FIRST_PAUSE } else { pause };
            // Uneven, so that a fleet does not come back all at once.
            let wait = sleep(pause.mul_f32(0.75 + fastrand::f32() / 4.0));
            self.stop.begun.run_until_cancelled(wait).await;
            pause = LONGEST_PAUSE.min(pause.mul_f32(1.5));
        }
    }

    /// Returns whether there was a steady connection.
    async fn attempt(&mut self) -> bool {
        let blame = std::mem::replace(&mut self.blame, Blame::None);
        let is_flapping = self.agreed.is_some();
        let connected = self.connect().await;
        self.was_turned_away = matches!(connected, Err(Failure::Closed));
        let cause = match connected {
            Ok(connection) => {
                // A broker that only hung up on a message has forgotten nothing.
                if blame != Blame::Certain {
                    // Repeats at each of many short connections would be all that they carry.
                    let delay = if is_flapping { STEADY } else { Duration::ZERO };
                    self.repeat_retained_at = Some(Instant::now() + delay);
                }
                return self.use_connection(connection).await;
            }
            Err(Failure::Closed) => {
                "it hangs up at once; is this port for mqtt:// or mqtts://? See its log".into()
            }
            Err(failure) => failure.to_string(),
        };
        self.fail("cannot connect to", &cause);
        false
    }

    async fn connect(&mut self) -> Result<Connection, Failure> {
        let agreed = self.agreed.take();
        let mut dialler = Dialler::new(self.settings, &self.identity, self.was_turned_away).await?;
        if let Some(offer) = agreed {
            return dialler.connect(offer).await;
        }
        let connection = dialler.negotiate(self.stop).await?;
        let is_guesswork = dialler.has_guessed && connection.offer.lacks_a_feature(self.settings);
        self.review.plan(is_guesswork, Instant::now());
        Ok(connection)
    }

    /// Returns whether it was steady.
    async fn use_connection(&mut self, connection: Connection) -> bool {
        let Connection { offer, terms, .. } = connection;
        let waiting = self.spool.look(Queue::waiting);
        self.report.connected(&self.identity.client_id, terms.version, waiting);
        self.report.given_up(terms.given_up(self.settings));
        self.spool.health().set_connected();
        let began = Instant::now();
        let result = Session::new(self, connection).run().await;
        let was_steady = began.elapsed() >= STEADY;
        let Err((failure, blame)) = result else { return was_steady };
        self.blame = blame;
        self.agreed = (!was_steady || blame == Blame::Certain).then_some(offer);
        let hint = match failure {
            Failure::Closed if !was_steady && blame == Blame::None => {
                " within seconds; if that recurs, another client may have the same id"
            }
            _ => "",
        };
        self.fail("lost", &format!("{failure}{hint}"));
        was_steady
    }

    fn fail(&mut self, what: &str, cause: &str) {
        self.spool.health().set_fault(format!("{what} the broker: {cause}"));
        self.report.failed(what, cause);
    }
}

#[cfg(test)]
mod tests;
