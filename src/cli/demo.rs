//! `pollgate demo`: the real daemon, on real links to five simulated devices.

use std::io::{IsTerminal, stdout};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::future::OptionFuture;
use tokio::io::Interest;
use tokio::net::unix::pipe;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::info;

use super::common::Finished;
use super::run;
use super::signals::StopSignals;
use super::simulate::listen_address;
use crate::document::Parsed;
use crate::link::{Framing, Line, Quirks};
use crate::model::{Unit, counted};
use crate::profile::{Pace, Profile, builtin};
use crate::sim::{DeviceSpec, ServeOn, Server};

/// Between them they have settings, commands, events, slots and waveforms to show.
const MODELS: [&str; 5] =
    ["breaker-2h", "harmonic-meter", "kr-102", "ontek-grid", "reactive-compensator"];
const PAGE_PORT: u16 = 9502;
const BAUD: u32 = 19200;
const DEVICES_ON_A_LINE: usize = 2;
/// A profile with more points than this is too much for a line, and is served over TCP.
const MOST_POINTS_ON_A_LINE: usize = 2000;
/// A device that answers as slowly as this has a line to itself.
const SLOW: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print records on a terminal too. Into a pipe or a file they are always printed
    #[arg(long)]
    json: bool,
    /// Where to serve the status page [default: 127.0.0.1:9502, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// End after this long, as in 30s
    #[arg(long = "for", value_name = "DURATION", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
}

pub(super) async fn run(args: Args) -> Finished {
    let mut signals = StopSignals::new()?;
    let folder = tempfile::Builder::new().prefix("pollgate-demo-").tempdir();
    let folder = folder.context("cannot make a temporary folder")?;
    let members = members()?;
    let (mut sections, mut servers) = (vec![outputs(&args)], JoinSet::new());
    for (number, (place, members)) in (1..).zip(buses(&members)) {
        let framing = match place {
            ServeOn::Pty(_) => Framing::Rtu(Line { baud: BAUD, ..Line::default() }),
            _ => Framing::Mbap(Quirks::default()),
        };
        let server = Server::open(&place, framing, &members).await?;
        let kind = if server.endpoint.is_serial() { "line" } else { "lan" };
        sections.push(server.config(&format!("{kind}-{number}")));
        sections.extend(members.iter().map(device_section));
        servers.spawn(server.run());
    }
    let path = folder.path().join("pollgate.toml");
    let written = std::fs::write(&path, sections.join("\n"));
    written.with_context(|| format!("cannot write {}", path.display()))?;
    introduce(&path, &members);

    let mut failure = Ok(());
    let stop = async {
        tokio::select! {
            () = signals.received() => {}
            Some(()) = OptionFuture::from(args.duration.map(sleep)) => {}
            Ok(()) = reader_has_left() => {}
            Some(Ok(ended)) = servers.join_next() => failure = ended,
        }
    };
    run::serve(&path, &[], stop).await?;
    Ok(failure?)
}

fn members() -> Parsed<Vec<DeviceSpec>> {
    let member = |(unit, name): (u8, &str)| {
        let profile = Arc::new(builtin(name)?);
        // Trying gaps on a strict device would open the demo with a count of errors.
        let lenient = profile.limits.try_gaps;
        Ok(DeviceSpec {
            name: name.into(),
            source: name.into(),
            profile,
            unit: Unit(unit),
            lenient,
        })
    };
    (1..=u8::MAX).zip(MODELS).map(member).collect()
}

fn buses(members: &[DeviceSpec]) -> Vec<(ServeOn, Vec<DeviceSpec>)> {
    let (large, small): (Vec<_>, Vec<_>) = members
        .iter()
        .cloned()
        .partition(|member| member.profile.points.len() > MOST_POINTS_ON_A_LINE);
    let (slow, quick): (Vec<_>, Vec<_>) =
        small.into_iter().partition(|member| member.profile.limits.response_time >= SLOW);
    let lines = quick.chunks(DEVICES_ON_A_LINE).chain(slow.chunks(1));
    let lines = lines.map(|members| (ServeOn::Pty(None), members.to_vec()));
    lines.chain(large.into_iter().map(|member| (ServeOn::Tcp(loopback(0)), vec![member]))).collect()
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn outputs(args: &Args) -> String {
    let usual = || TcpListener::bind(loopback(PAGE_PORT)).and_then(|free| free.local_addr());
    let page = args.listen.or_else(|| usual().ok()).unwrap_or(loopback(0));
    let wants_records = args.json || !stdout().is_terminal();
    let records = if wants_records { "\n[output.jsonl]\npath = \"-\"\n" } else { "" };
    format!(
        "name = \"demo\"\nstate_dir = \"state\"\n\n[log]\nsummary = \"15s\"\n\n[output.history]\n\n[output.http]\nlisten = \"{page}\"\n{records}"
    )
}

/// Since nothing is real, every command is allowed, and every setting that `*` reaches.
fn device_section(member: &DeviceSpec) -> String {
    let Profile { points, commands, groups, .. } = &*member.profile;
    let has_settings =
        points.iter().any(|point| point.row.write.writable && !point.row.write.guarded);
    let commands = commands.iter().map(|command| command.name.as_str());
    let writable: Vec<_> = has_settings.then_some("*").into_iter().chain(commands).collect();
    let mut section = format!("{}writable = {writable:?}\n", member.config());
    if points.len() > MOST_POINTS_ON_A_LINE {
        section += "interval = \"2s\"\n";
    }
    for (index, group) in
        groups.iter().enumerate().filter(|(_, group)| group.pace == Pace::OnDemand)
    {
        if points.iter().any(|point| point.row.group.0 == index && point.row.codec.array.is_some())
        {
            section += &format!("pace.{:?} = \"10s\"\n", group.name);
        }
    }
    section
}

fn introduce(config: &Path, members: &[DeviceSpec]) {
    let program = std::env::args_os().next().unwrap_or("pollgate".into());
    let (program, config) = (program.display(), config.display());
    info!("demo of {}, with the config {config}", counted(members.len(), "simulated device"));
    info!("in another terminal, try: {program} status -c {config}");
    let mut commands = members
        .iter()
        .filter_map(|member| Some((&member.name, &member.profile.commands.first()?.name)));
    if let Some((device, command)) = commands.next() {
        info!("  {program} read -c {config} {device}");
        info!("  {program} command -c {config} {device} {command}");
    }
    if let Some(member) = members.iter().find(|member| member.profile.find("voltage_l1").is_ok()) {
        info!("  {program} history -c {config} {} voltage_l1 --since 10m", member.name);
    }
}

/// As after `| head`. Fails at once if standard output is a file.
async fn reader_has_left() -> std::io::Result<()> {
    let output = pipe::Sender::from_owned_fd_unchecked(stdout().as_fd().try_clone_to_owned()?)?;
    output.ready(Interest::ERROR).await.map(drop)
}
