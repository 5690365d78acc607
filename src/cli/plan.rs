//! `pollgate plan`

use std::time::Duration;

use serde::Serialize;

use super::common::{ConfigArg, Finished, JsonArg, say, say_json};
use super::table::Table;
use crate::bus::{BusConfig, DeviceConfig};
use crate::config::Config;
use crate::model::{brief, counted, printable};
use crate::poll::{PollGroup, preview};

/// A table shows this many requests of one poll.
const REQUESTS_SHOWN: usize = 24;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Plan for every slot of a device being fitted, instead of none
    #[arg(long)]
    all_fitted: bool,
    #[command(flatten)]
    json: JsonArg,
}

#[derive(Serialize)]
pub(super) struct BusPlan {
    name: String,
    link: String,
    /// One round of all live polls.
    cycle_ms: f64,
    /// The share of the bus's time that the intervals ask for. Polls at "0s" take what is left.
    pub load: f64,
    polls: Vec<PollPlan>,
}

#[derive(Serialize)]
struct PollPlan {
    device: String,
    groups: Vec<String>,
    live: bool,
    interval_ms: f64,
    time_ms: f64,
    requests: Vec<RequestPlan>,
}

#[derive(Serialize)]
struct RequestPlan {
    function: u8,
    reads: String,
    time_ms: f64,
}

fn ms(duration: Duration) -> f64 {
    (duration.as_secs_f64() * 1e6).round() / 1e3
}

fn worded(ms: f64) -> String {
    brief(Duration::from_secs_f64(ms / 1e3))
}

impl BusPlan {
    pub fn of(bus: &BusConfig, all_fitted: bool) -> Self {
        let poll_groups = bus.devices.iter().flat_map(|device| {
            device.poll_list.poll_groups.iter().map(move |poll_group| (device, poll_group))
        });
        let polls: Vec<_> = poll_groups
            .map(|(device, poll_group)| PollPlan::of(device, poll_group, all_fitted))
            .collect();
        let rounded = |sum: f64| (sum * 1e3).round() / 1e3 + 0.0;
        Self {
            name: bus.name.clone(),
            link: bus.endpoint.to_string(),
            cycle_ms: rounded(polls.iter().filter(|poll| poll.live).map(|poll| poll.time_ms).sum()),
            load: rounded(
                polls
                    .iter()
                    .filter(|poll| poll.interval_ms > 0.0)
                    .map(|poll| poll.time_ms / poll.interval_ms)
                    .sum(),
            ),
            polls,
        }
    }

    pub fn summary(&self) -> String {
        format!(
            "bus {}: {}; live cycle {}, load {:.0} %",
            self.name,
            self.link,
            worded(self.cycle_ms),
            self.load * 100.0
        )
    }

    pub fn warning(&self) -> Option<String> {
        (self.load > 1.0).then(|| {
            format!(
                "bus {} is overloaded and cannot keep its intervals: they ask for {:.0} % of its time, and a cycle takes {}; lengthen them, choose fewer points or raise the baud rate",
                self.name,
                self.load * 100.0,
                worded(self.cycle_ms)
            )
        })
    }

    fn table(&self) -> Table {
        let mut table = Table::new(&["DEVICE", "GROUPS", ">EVERY", ">TIME", "FN", "REQUEST"]);
        for poll in &self.polls {
            let mut head = [poll.device.clone(), poll.groups.join(", "), worded(poll.interval_ms)];
            for request in poll.requests.iter().take(REQUESTS_SHOWN) {
                let [device, groups, every] = std::mem::take(&mut head);
                table.row(&[
                    &device,
                    &groups,
                    &every,
                    &worded(request.time_ms),
                    &format!("{:02X}", request.function),
                    &request.reads,
                ]);
            }
            if let Some(rest) = poll.requests.get(REQUESTS_SHOWN..).filter(|rest| !rest.is_empty())
            {
                let time = worded(rest.iter().map(|request| request.time_ms).sum());
                table.row(&[
                    &"",
                    &"",
                    &"",
                    &time,
                    &"",
                    &format!("{}; --json lists them", counted(rest.len(), "more request")),
                ]);
            }
        }
        table
    }
}

impl PollPlan {
    fn of(device: &DeviceConfig, poll_group: &PollGroup, all_fitted: bool) -> Self {
        let requests = preview(&device.setup(""), poll_group, all_fitted);
        let mut groups: Vec<_> =
            poll_group.points.iter().map(|&id| device.profile.point(id).row.group.0).collect();
        groups.sort_unstable();
        groups.dedup();
        let plan = |request| RequestPlan {
            function: crate::protocol::Request::function(request),
            reads: request.to_string(),
            time_ms: ms(device.cost.of(request)),
        };
        Self {
            device: device.name.clone(),
            groups: groups
                .into_iter()
                .map(|group| device.profile.groups[group].name.clone())
                .collect(),
            live: poll_group.live,
            interval_ms: ms(poll_group.interval),
            time_ms: ms(requests.iter().map(|request| device.cost.of(request)).sum()),
            requests: requests.iter().map(plan).collect(),
        }
    }
}

pub(super) fn run(args: &Args) -> Finished {
    let config = Config::load_without_network_outputs(&args.config.path)?;
    let buses: Vec<_> = config.buses.iter().map(|bus| BusPlan::of(bus, args.all_fitted)).collect();
    if args.json.wanted {
        return say_json(&serde_json::json!({ "buses": buses }));
    }
    for bus in &buses {
        say(format!("{}\n{}\n", printable(&bus.summary()), bus.table()));
        if let Some(warning) = bus.warning() {
            say(format!("warning: {}\n", printable(&warning)));
        }
    }
    say(
        "Times are wire time plus each profile's response time; `pollgate status` shows the measured load.",
    );
    let has_slots = |device: &&DeviceConfig| {
        device.poll_list.polled.iter().any(|&id| device.profile.point(id).scope.is_some())
    };
    if let Some(device) = config.devices().find(has_slots).filter(|_| !args.all_fitted) {
        say(printable(&format!(
            "What is fitted to {} adds to this; --all-fitted shows the most that it can be.",
            device.name
        )));
    }
    Ok(())
}
