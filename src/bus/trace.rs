//! Logs a device's frames, decoded and as they were on the wire.

use tokio::time::Instant;
use tracing::info;

use crate::link::Link;
use crate::logging::FRAMES;
use crate::model::{Span, brief};
use crate::poll::Setup;
use crate::protocol::{Exchange, Reply, Request};

const WORDS_SHOWN: usize = 16;

#[derive(Default)]
pub(super) struct Tracer {
    /// Until then a late reply that holds a password may be among any exchange's bytes.
    hide_until: Option<Instant>,
}

fn holds_secret(setup: &Setup, request: &Request) -> bool {
    let secrets = &setup.profile.secrets;
    match request {
        Request::WriteOne { table, address, .. } => secrets.touches(Span::new(*table, *address, 1)),
        Request::WriteMany(block) => secrets.touches(block.span),
        Request::Read(_) | Request::Scatter { .. } | Request::Identity(_) => {
            request.spans().iter().any(|&span| secrets.touches(span))
        }
    }
}

impl Tracer {
    /// Must see every exchange, since tracing may be switched on at any time.
    pub fn note(&mut self, setup: &Setup, request: &Request) {
        if holds_secret(setup, request) {
            self.hide_until =
                Some(Instant::now() + setup.peer.timeout + setup.peer.late_reply_window);
        }
    }

    pub fn log(&self, setup: &Setup, request: &Request, exchange: &Exchange, link: &Link) {
        let (frames, framing) = (link.frames(), link.endpoint().framing);
        // The checksum alone would give a password away, so no part of such a frame is shown.
        let is_secret = holds_secret(setup, request);
        let may_hold_secret =
            is_secret || self.hide_until.is_some_and(|until| Instant::now() < until);
        let shown = |bytes: &[u8], hidden| {
            if hidden { "hidden near a password".into() } else { framing.show(bytes) }
        };
        let (bus, device, unit) = (&setup.device.bus, &setup.device.name, setup.peer.unit);
        info!(
            target: FRAMES,
            bus,
            device,
            "> unit {unit}, function {:02X}, {request} [{}]",
            request.function(),
            shown(&frames.sent, is_secret)
        );
        let meaning = match &exchange.result {
            Ok(Reply::Done(_)) if is_secret || request.is_write() => "done".into(),
            Ok(Reply::Done(blocks)) => {
                let words: Vec<_> = blocks
                    .iter()
                    .flat_map(|block| &block.words)
                    .take(WORDS_SHOWN + 1)
                    .map(u16::to_string)
                    .collect();
                format!(
                    "{}{}",
                    words[..words.len().min(WORDS_SHOWN)].join(" "),
                    if words.len() > WORDS_SHOWN { " ..." } else { "" }
                )
            }
            Ok(Reply::Refused(exception)) => format!("refused: {exception}"),
            Err(failure) => failure.to_string(),
        };
        let after = exchange
            .response_time
            .map(|time| format!(" after {}", brief(time)))
            .unwrap_or_default();
        info!(target: FRAMES, bus, device, "< {meaning}{after} [{}]", shown(&frames.received, may_hold_secret));
    }
}
