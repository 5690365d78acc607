//! `pollgate verify`

use std::collections::HashSet;
use std::time::Duration;

use serde::Serialize;
use tokio::time::sleep;

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, JsonArg, say, say_json};
use super::signals::{StopSignals, interrupted};
use super::table::Table;
use crate::bus::DeviceConfig;
use crate::config::Config;
use crate::control::{Call, Probe, Probed, Readout, Trouble};
use crate::document::Mistake;
use crate::model::{Span, printable};
use crate::verify::{Outcome, Report, Snapshot, Verifier};

/// Several readings tell a load that moves from a profile that is wrong.
const ROUNDS: usize = 5;
const PAUSE: Duration = Duration::from_millis(300);
/// Of more identities than this, only those that fail are listed.
const LONG_LIST: usize = 100;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The device's name in the config; by default every device
    device: Option<String>,
    /// List every identity, even of a device that has hundreds
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    json: JsonArg,
}

#[derive(Serialize)]
struct Record<'a> {
    device: &'a str,
    profile: &'a str,
    error: Option<String>,
    #[serde(flatten)]
    report: Report,
}

/// A device, and the way to it.
struct Target<'a> {
    client: &'a Client,
    bus: &'a str,
    device: &'a DeviceConfig,
}

pub(super) async fn run(args: Args) -> Finished {
    let mut stop = StopSignals::with_hangup()?;
    let config = Config::load_without_network_outputs(&args.config.path)?;
    if let Some(name) = &args.device
        && config.devices().all(|device| device.name != *name)
    {
        let known = config.devices().map(|device| device.name.as_str());
        return Err(Mistake::new(format!("there is no device `{name}`"))
            .suggest(name, known)
            .into());
    }
    let client = Client::connect(&args.config.path, Need::Buses).await?;
    client.mention_other_files(&args.config.path).await;
    let finished = tokio::select! {
        finished = verify_all(&client, &config, &args) => finished,
        () = stop.received() => Err(interrupted()),
    };
    client.close().await;
    finished
}

async fn verify_all(client: &Client, config: &Config, args: &Args) -> Finished {
    let mut faulty = Vec::new();
    for bus in &config.buses {
        for device in &bus.devices {
            if args.device.as_ref().is_some_and(|name| *name != device.name) {
                continue;
            }
            let (report, error) = match (Target { client, bus: &bus.name, device }).verify().await {
                Ok(report) => (report, None),
                Err(Trouble::Failed(words)) => (Report::default(), Some(words)),
                Err(mistake) => return Err(mistake),
            };
            if error.is_some() || report.count(Outcome::Fails) > 0 {
                faulty.push(device.name.as_str());
            }
            let record =
                Record { device: &device.name, profile: &device.profile.name, error, report };
            if args.json.wanted {
                say_json(&record)?;
            } else {
                say(as_text(&record, args.all) + "\n");
            }
        }
    }
    if faulty.is_empty() {
        return Ok(());
    }
    Err(Trouble::Failed(format!("not verified: {}", faulty.join(", "))))
}

impl Target<'_> {
    async fn verify(&self) -> Result<Report, Trouble> {
        let mut verifier = Verifier::new(&self.device.profile, &self.device.poll_list.chosen);
        let points = verifier.patterns();
        if points.is_empty() {
            return Ok(Report::default());
        }
        let (mut snapshots, mut unreadable) = (Vec::new(), HashSet::new());
        for round in 0..ROUNDS {
            if round > 0 {
                sleep(PAUSE).await;
            }
            let call = Call::Read { device: self.device.name.clone(), points: points.clone() };
            let readout: Readout = self.client.ask(call).await?;
            let names: HashSet<_> =
                readout.points.iter().map(|point| point.name.as_str()).collect();
            verifier.keep_to(|name| names.contains(name));
            let mut snapshot = Snapshot::default();
            let mut raw = readout.points.iter().flat_map(|point| &point.raw).peekable();
            if raw.peek().is_none()
                && let Some(fault) =
                    readout.points.iter().find_map(|point| point.value.as_ref().err())
            {
                return Err(Trouble::Failed(format!(
                    "none of its measurements can be read: {fault}"
                )));
            }
            for registers in raw {
                snapshot.add(registers.table, registers.address, &registers.words);
            }
            for span in verifier.inputs() {
                self.add(span, &mut snapshot, &mut unreadable).await?;
            }
            for span in verifier.neighbours(&snapshot) {
                self.add(span, &mut snapshot, &mut unreadable).await?;
            }
            snapshots.push(snapshot);
        }
        Ok(verifier.report(&snapshots))
    }

    /// Reads a span that the snapshot lacks, unless the device has declined it before.
    async fn add(
        &self,
        span: Span,
        snapshot: &mut Snapshot,
        unreadable: &mut HashSet<Span>,
    ) -> Finished {
        if snapshot.words(span).is_some() || unreadable.contains(&span) {
            return Ok(());
        }
        let (Span { table, start, count }, peer) = (span, &self.device.peer);
        let timeout_ms = peer.timeout.as_millis() as u64;
        let probe = Probe { unit: peer.unit, table, start, count, timeout_ms };
        match self.client.ask(Call::Probe { bus: self.bus.into(), probe }).await? {
            Probed::Words(words) => snapshot.add(table, start, &words),
            Probed::NotYet | Probed::Garbled(_) => {}
            _ => drop(unreadable.insert(span)),
        }
        Ok(())
    }
}

fn as_text(record: &Record, all: bool) -> String {
    let Record { device, profile, error, report } = record;
    let title = |words: &str| printable(&format!("{device} ({profile}): {words}")).into_owned();
    if let Some(error) = error {
        return title(error);
    }
    if report.identities.is_empty() {
        return title("it has no identities to test; docs/verify.md says how to give it some");
    }
    let [holding, failing, untestable] =
        [Outcome::Holds, Outcome::Fails, Outcome::Untestable].map(|outcome| report.count(outcome));
    let mut lines =
        vec![title(&format!("{holding} holding, {failing} failing, {untestable} untestable"))];
    let lists_all = all || report.identities.len() <= LONG_LIST;
    let table = table(report, lists_all);
    if !table.is_empty() {
        lines.push(table.to_string());
    }
    if !lists_all {
        lines.push("--all lists those that do not fail.".into());
    }
    if holding + failing == 0 {
        lines.push("Nothing could be tested. Try again under a steady load.".into());
    }
    lines.extend(causes(report).iter().map(|line| printable(line).into_owned()));
    lines.join("\n")
}

fn table(report: &Report, lists_all: bool) -> Table {
    let mut table = Table::new(&["RESULT", "IDENTITY", ">READ", ">EXPECTED", "UNIT", ""]);
    let number = |number: Option<f64>| match number {
        None => String::new(),
        Some(number) if number == 0.0 || (1e-6..1e12).contains(&number.abs()) => number.to_string(),
        Some(number) => format!("{number:.2e}"),
    };
    for checked in &report.identities {
        let result = match checked.result {
            Outcome::Fails => "FAILS",
            _ if !lists_all => continue,
            Outcome::Holds => "holds",
            Outcome::Untestable => "untestable",
        };
        let (value, expected) = (number(checked.value), number(checked.expected));
        let reason = checked.reason.as_deref().unwrap_or_default();
        table.row(&[&result, &checked.identity, &value, &expected, &checked.unit, &reason]);
    }
    table
}

fn causes(report: &Report) -> Vec<String> {
    let mut lines = Vec::new();
    for finding in &report.findings {
        lines.push(String::new());
        let is_open = finding.candidates.len() > 1;
        if is_open {
            lines.push("The readings fit more than one cause. Compare with the device's display, and mend only one.".into());
        }
        for (index, advice) in finding.candidates.iter().enumerate() {
            let opening = match index {
                0 if is_open => "Either",
                0 => "The likely cause is",
                _ => "Or",
            };
            lines.push(format!("{opening} {}.", advice.words));
            let mends = format!("  To mend {} of the failures,", finding.mends);
            match &advice.profile_change {
                Some(change) => lines.push(format!("{mends} in the profile, {change}.")),
                None => lines.push(format!("{mends} put this in the device's [[bus.device]]:")),
            }
            lines.extend(advice.overrides.iter().map(|line| format!("    {line}")));
        }
    }
    if !report.unexplained.is_empty() {
        let which = if report.findings.is_empty() { "the failures" } else { "the failures below" };
        lines.push(String::new());
        lines.push(format!("No scale, ratio, word order or address explains {which}."));
        lines.push("Check the wiring, and that the device fills these registers.".into());
        if !report.findings.is_empty() {
            lines.extend(report.unexplained.iter().map(|identity| format!("    {identity}")));
        }
    }
    lines
}
