//! The search for units at one setting of a port.

use indicatif::ProgressBar;

use super::identify::Candidates;
use super::report::{Found, Searched};
use super::sweep::Sweep;
use crate::cli::common::{Finished, tell};
use crate::cli::link_args::may_be_line_setting;
use crate::cli::prober::{Presence, Prober};
use crate::control::Trouble;
use crate::link::{Endpoint, Framing, Line};
use crate::model::{Unit, printable};

pub(super) struct Search<'a> {
    pub result: Searched,
    /// The units that have not had the whole timeout yet.
    pub left: Vec<Unit>,
    /// The causes of garbled replies.
    pub garbled: Vec<String>,
    candidates: &'a Candidates,
    progress: &'a ProgressBar,
}

impl<'a> Search<'a> {
    pub fn new(
        endpoint: Option<Endpoint>,
        units: Vec<Unit>,
        candidates: &'a Candidates,
        progress: &'a ProgressBar,
    ) -> Self {
        let result = Searched { endpoint, found: Vec::new() };
        Self { result, left: units, garbled: Vec::new(), candidates, progress }
    }

    pub fn endpoint(&self) -> Option<&Endpoint> {
        self.result.endpoint.as_ref()
    }

    fn line(&self) -> Option<Line> {
        self.endpoint()?.line()
    }

    pub async fn slow_pass(&mut self, prober: &mut Prober<'_>) -> Finished {
        for unit in self.left.clone() {
            self.show_progress(unit);
            self.examine(prober, unit).await?;
        }
        Ok(())
    }

    pub async fn quick_pass(&mut self, prober: &mut Prober<'_>) -> Finished {
        let mut sweep = Sweep::new(prober, self.line().is_some());
        let swept = self.sweep(prober, &mut sweep).await;
        // Also after Ctrl-C, so that the next program on the line meets no stray reply.
        let alive = sweep.settle(prober).await;
        swept?;
        self.examine_all(prober, alive).await
    }

    async fn sweep(&mut self, prober: &mut Prober<'_>, sweep: &mut Sweep) -> Finished {
        // A gateway must first show, with a unit that has just been found, that it keeps no queue.
        let (mut may_hurry, mut just_found) = (self.line().is_some(), None);
        for unit in self.left.clone() {
            self.show_progress(unit);
            if may_hurry {
                if sweep.ask(prober, unit).await? {
                    let alive = sweep.settle(prober).await;
                    self.examine_all(prober, alive).await?;
                }
            } else if self.examine(prober, unit).await? {
                just_found = Some(unit);
            } else if let Some(present) = just_found.take() {
                may_hurry = sweep.may_hurry_past(prober, unit, present).await?;
            }
        }
        Ok(())
    }

    async fn examine_all(&mut self, prober: &mut Prober<'_>, units: Vec<Unit>) -> Finished {
        for unit in units {
            self.examine(prober, unit).await?;
        }
        Ok(())
    }

    /// Asks with the whole timeout, and reports what is there. Returns whether the unit answers.
    async fn examine(&mut self, prober: &mut Prober<'_>, unit: Unit) -> Result<bool, Trouble> {
        let presence = prober.look_for(unit).await?;
        self.left.retain(|&other| other != unit);
        match presence {
            Presence::Absent => return Ok(false),
            Presence::Garbled(cause) => {
                self.note_garbled(unit, cause);
                return Ok(false);
            }
            Presence::Answers => {}
        }
        let models = self.candidates.fitting(prober, unit).await?;
        let names: Vec<_> = models.iter().map(|model| model.name.as_str()).collect();
        let fits = match (names.is_empty(), self.candidates.given_name()) {
            (false, _) => names.join(" or "),
            (true, None) => "no built-in profile fits".into(),
            (true, Some(given)) => format!("neither {given} nor another profile fits"),
        };
        self.tell(&format!("found {}: {fits}", self.name_of(unit)));
        let found = &mut self.result.found;
        found.insert(found.partition_point(|other| other.unit < unit), Found { unit, models });
        Ok(true)
    }

    fn note_garbled(&mut self, unit: Unit, cause: String) {
        let name = self.name_of(unit);
        if may_be_line_setting(self.endpoint(), &cause) {
            self.tell(&format!(
                "{name}: {cause}; a wrong baud rate or parity, or two devices on one unit"
            ));
        } else if self.line().is_some() || !self.garbled.contains(&cause) {
            // A device that gets the header of Modbus TCP wrong may do so for every unit.
            self.tell(&format!("{name}: {cause}"));
        }
        self.garbled.push(cause);
    }

    fn name_of(&self, unit: Unit) -> String {
        match self.result.endpoint.as_ref().map(|endpoint| endpoint.framing) {
            Some(Framing::Rtu(line)) => format!("unit {unit} at {line}"),
            Some(Framing::Ascii(line)) => format!("unit {unit} at {line}, ASCII"),
            Some(Framing::Mbap(_)) | None => format!("unit {unit}"),
        }
    }

    fn show_progress(&self, unit: Unit) {
        self.progress.set_message(self.name_of(unit));
        self.progress.inc(1);
    }

    fn tell(&self, words: &str) {
        self.progress.suspend(|| tell(printable(words)));
    }
}
