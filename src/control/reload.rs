//! What the daemon has loaded, and the way to ask it for a reload.

use std::sync::Arc;

use jiff::Timestamp;
use tokio::sync::{mpsc, oneshot};

use super::messages::{FailedReload, Reloaded, Trouble};
use crate::document::Mistake;
use crate::model::Shared;

/// Where the outcome of a reload goes.
pub(crate) type ReloadRequest = oneshot::Sender<Result<Reloaded, Mistake>>;

#[derive(Clone, Default)]
pub(crate) struct Reloads(Arc<Shared<State>>);

#[derive(Default)]
struct State {
    fingerprint: String,
    /// Until a reload succeeds.
    failed: Option<FailedReload>,
    /// A gateway that is part of another program has no file to load again.
    requests: Option<mpsc::UnboundedSender<ReloadRequest>>,
}

impl Reloads {
    /// For whoever carries the reloads out.
    pub fn requests(&self) -> mpsc::UnboundedReceiver<ReloadRequest> {
        let (sender, requests) = mpsc::unbounded_channel();
        self.0.lock().requests = Some(sender);
        requests
    }

    pub fn note_loaded(&self, fingerprint: String) {
        let mut state = self.0.lock();
        (state.fingerprint, state.failed) = (fingerprint, None);
    }

    pub fn note_failure(&self, mistake: &Mistake) {
        self.0.lock().failed =
            Some(FailedReload { time: Timestamp::now(), reason: mistake.one_line() });
    }

    pub(super) fn has_loaded(&self, fingerprint: &str) -> bool {
        self.0.lock().fingerprint == fingerprint
    }

    pub(super) fn failure(&self) -> Option<FailedReload> {
        self.0.lock().failed.clone()
    }

    pub(super) async fn ask(&self) -> Result<Reloaded, Trouble> {
        let Some(requests) = self.0.lock().requests.clone() else {
            return Err(Trouble::Failed(
                "this gateway is part of another program, and cannot reload".into(),
            ));
        };
        let (request, outcome) = oneshot::channel();
        // A request that is not taken is dropped, which ends the wait.
        let _ = requests.send(request);
        match outcome.await {
            Ok(Ok(reloaded)) => Ok(reloaded),
            Ok(Err(mistake)) => Err(Trouble::Mistake(format!(
                "{mistake}\nreload failed, and the old config goes on"
            ))),
            Err(_) => Err(Trouble::Failed("nothing was reloaded: the daemon is stopping".into())),
        }
    }
}
