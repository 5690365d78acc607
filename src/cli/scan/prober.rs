//! A scan's reads, on a link of its own or on a bus of the gateway.

use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::cli::client::Client;
use crate::cli::signals::interrupted;
use crate::control::{Call, Probe, Probed, Trouble};
use crate::link::Link;
use crate::model::{Block, Span, Table, Unit};
use crate::protocol::{self, Peer};

/// Nearly every device has registers here, and one that has not says so. A device that is silent on
/// errors must have them to be found. The lowest two are left alone, since passwords are kept there.
const FIRST_READ: Span = Span::new(Table::Holding, 2, 1);
const LONGER_FIRST_READ: Span = Span::new(Table::Holding, 2, 2);

pub(super) enum Route<'a> {
    Link(&'a mut Link),
    Bus(&'a Client, &'a str),
}

pub(super) enum Presence {
    Absent,
    Garbled(String),
    Answers,
}

pub(super) struct Prober<'a> {
    route: Route<'a>,
    timeout: Duration,
    /// Once it is cancelled, nothing more is sent.
    interrupted: CancellationToken,
    /// The last read got no answer, which may yet come.
    reply_outstanding: bool,
}

impl<'a> Prober<'a> {
    pub fn new(route: Route<'a>, timeout: Duration, interrupted: CancellationToken) -> Self {
        Self { route, timeout, interrupted, reply_outstanding: false }
    }

    pub async fn look_for(&mut self, unit: Unit) -> Result<Presence, Trouble> {
        self.reply_outstanding = false;
        let mut probed = self.send_when_safe(unit, FIRST_READ).await?;
        if let Probed::Garbled(_) = probed {
            probed = self.send_when_safe(unit, FIRST_READ).await?;
        }
        Ok(match probed {
            Probed::Words(_) | Probed::Refused => Presence::Answers,
            Probed::Garbled(cause) => Presence::Garbled(cause),
            Probed::Silence | Probed::NotYet => Presence::Absent,
        })
    }

    /// `None` if the unit refuses or ignores it.
    pub async fn read(&mut self, unit: Unit, span: Span) -> Result<Option<Block>, Trouble> {
        // An answer of another length shows that the ignored read will stay unanswered.
        for known in [LONGER_FIRST_READ, FIRST_READ] {
            self.reply_outstanding = self.reply_outstanding
                && !matches!(self.send(unit, known).await?, Probed::Words(_) | Probed::Refused);
        }
        let probed = self.send_when_safe(unit, span).await?;
        self.reply_outstanding = matches!(probed, Probed::Silence | Probed::Garbled(_));
        Ok(if let Probed::Words(words) = probed { Some(Block { span, words }) } else { None })
    }

    /// Waits, for as long as a late reply may take, until none could pass for this one's.
    async fn send_when_safe(&mut self, unit: Unit, span: Span) -> Result<Probed, Trouble> {
        for _ in 0..=Peer::USUAL_LATE_TIMEOUTS {
            match self.send(unit, span).await? {
                Probed::NotYet => sleep(self.timeout).await,
                probed => return Ok(probed),
            }
        }
        Ok(Probed::NotYet)
    }

    async fn send(&mut self, unit: Unit, span: Span) -> Result<Probed, Trouble> {
        if self.interrupted.is_cancelled() {
            return Err(interrupted());
        }
        match &mut self.route {
            Route::Link(link) => {
                if !link.is_open() {
                    link.open().await.map_err(Trouble::Failed)?;
                }
                Ok(link
                    .call(&Peer::new(unit, self.timeout), &protocol::Request::Read(span))
                    .await
                    .result
                    .into())
            }
            Route::Bus(client, bus) => {
                let probe = Probe {
                    unit,
                    table: span.table,
                    start: span.start,
                    count: span.count,
                    timeout_ms: self.timeout.as_millis() as u64,
                };
                client.ask(Call::Probe { bus: (*bus).into(), probe }).await
            }
        }
    }
}
