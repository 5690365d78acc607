//! A read of all the devices that match a pattern.

use std::collections::HashSet;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use tokio::sync::Semaphore;

use super::device::{check_for_values, read};
use super::show::Style;
use crate::cli::client::Client;
use crate::cli::common::Finished;
use crate::cli::devices::matching;
use crate::control::{Call, Readout, Status, Trouble};
use crate::model::{counted, printable, some_names};
use crate::profile::Pattern;

/// So that buses are read side by side. The daemon serves 64 clients.
const AT_ONCE: usize = 16;

/// The matching devices of one bus.
pub(super) struct Bus {
    name: String,
    devices: Vec<String>,
    /// One read at a time, since a queue of them would go before the daemon's own polls.
    turn: Semaphore,
}

/// What is to be printed of one device.
pub(super) enum Part {
    Values(String),
    Remark(String),
}

/// One device's answer.
struct Outcome<'a> {
    device: &'a str,
    /// `None` if it has none of the points.
    readout: Result<Option<Readout>, String>,
    lacking: Vec<Lacking>,
}

/// A point that was asked for, and that a device does not have.
struct Lacking {
    point: String,
    mistake: String,
}

/// The devices that match, or `None` if one is named.
pub(super) async fn choose(client: &Client, written: &str) -> Result<Option<Vec<Bus>>, Trouble> {
    if !Pattern::has_wildcard(written) {
        return Ok(None);
    }
    let status: Status = client.ask(Call::Status).await?;
    let names = matching(written, &status.device_names())?;
    if names == [written] {
        return Ok(None);
    }
    let (names, mut buses) = (HashSet::<_>::from_iter(names), Vec::new());
    for bus in status.buses {
        let devices = bus.devices.into_iter().map(|device| device.name);
        let devices = devices.filter(|name| names.contains(name)).collect();
        buses.push(Bus { name: bus.name, devices, turn: Semaphore::new(1) });
    }
    Ok(Some(buses))
}

/// Hands over each device's part as it comes, in the config's order, until `print` returns false.
/// A device may lack a point, as long as another has it.
pub(super) async fn read_each(
    client: &Client,
    buses: &[Bus],
    points: &[String],
    style: Style,
    mut print: impl FnMut(Part) -> bool,
) -> Finished {
    let (at_once, mut outcomes) = (&Semaphore::new(AT_ONCE), FuturesOrdered::new());
    for bus in buses {
        for device in &bus.devices {
            outcomes.push_back(async move {
                let _permits = (bus.turn.acquire().await, at_once.acquire().await);
                let outcome = read_one(client, device, points).await;
                if outcome.readout.is_err() && !bus.turn.is_closed() && is_down(client, bus).await {
                    // Without turns, the others share their wait for the next attempt to connect.
                    bus.turn.close();
                }
                outcome
            });
        }
    }
    let asked = outcomes.len();
    let mut lacked_by_all: Option<Vec<Lacking>> = None;
    let (mut failed, mut passed_over) = (Vec::new(), Vec::new());
    while let Some(Outcome { device, readout, lacking }) = outcomes.next().await {
        let checked = match readout {
            Ok(Some(readout)) => {
                if !print(Part::Values(style.show(device, &readout))) {
                    return Ok(());
                }
                check_for_values(device, &readout)
            }
            Ok(None) => {
                passed_over.push(device);
                Ok(())
            }
            Err(words) => Err(words),
        };
        if let Err(words) = checked {
            print(Part::Remark(printable(&words).into()));
            failed.push(device);
        }
        match &mut lacked_by_all {
            Some(all) => all.retain(|known| lacking.iter().any(|own| own.point == known.point)),
            None => lacked_by_all = Some(lacking),
        }
    }
    if let Some(Lacking { mistake, .. }) = lacked_by_all.into_iter().flatten().next() {
        return Err(Trouble::Mistake(mistake));
    }
    if !passed_over.is_empty() {
        let names = some_names(passed_over.into_iter());
        print(Part::Remark(format!("left out, having no such point: {}", printable(&names))));
    }
    if failed.is_empty() {
        return Ok(());
    }
    Err(Trouble::Failed(format!(
        "{} of {} gave no values: {}",
        failed.len(),
        counted(asked, "device"),
        some_names(failed.into_iter())
    )))
}

async fn is_down(client: &Client, bus: &Bus) -> bool {
    let Ok(status) = client.ask::<Status>(Call::Status).await else { return true };
    status.buses.iter().any(|other| other.name == bus.name && !other.connected)
}

async fn read_one<'a>(client: &Client, device: &'a str, points: &[String]) -> Outcome<'a> {
    let mut lacking = Vec::new();
    let readout = match read(client, device, points).await {
        Ok(readout) => Ok(Some(readout)),
        Err(Trouble::Mistake(_)) if !points.is_empty() => {
            read_apart(client, device, points, &mut lacking).await
        }
        Err(Trouble::Failed(words) | Trouble::Mistake(words)) => Err(words),
    };
    Outcome { device, readout, lacking }
}

/// For a device that lacks some of the points. Asking for one of those sends nothing.
async fn read_apart(
    client: &Client,
    device: &str,
    points: &[String],
    lacking: &mut Vec<Lacking>,
) -> Result<Option<Readout>, String> {
    let mut whole: Option<Readout> = None;
    for point in points {
        match (read(client, device, std::slice::from_ref(point)).await, &mut whole) {
            (Ok(part), None) => whole = Some(part),
            (Ok(mut part), Some(whole)) => {
                part.points.retain(|new| whole.points.iter().all(|old| old.name != new.name));
                whole.points.append(&mut part.points);
            }
            (Err(Trouble::Mistake(mistake)), _) => {
                lacking.push(Lacking { point: point.clone(), mistake });
            }
            (Err(Trouble::Failed(words)), _) => return Err(words),
        }
    }
    Ok(whole)
}
