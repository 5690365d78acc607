//! The command line: one file for each subcommand.

mod change;
mod check;
mod client;
mod common;
mod demo;
mod devices;
mod events;
mod generate;
mod history;
mod import;
mod import_list;
mod import_sunspec;
mod line_options;
mod link_args;
mod plan;
mod probe;
mod prober;
mod profiles;
mod read;
mod reload;
mod run;
mod scan;
mod signals;
mod simulate;
mod status;
mod systemd;
mod table;
mod trace;
mod verify;
mod waveform;
mod when;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::control::Trouble;
use crate::logging;
use crate::model::printable;
use common::{Finished, tell};

/// Polls Modbus devices on RS485 lines and TCP endpoints, and hands their values on.
///
/// Exit status: 0 done, 1 a device or the system failed, 2 a mistake in the config or arguments.
#[derive(Parser)]
#[command(name = "pollgate", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Run the daemon on simulated devices, with no set-up
    Demo(demo::Args),
    /// Run the daemon
    Run(run::Args),
    /// Check a config and its profiles, without touching a bus
    Check(check::Args),
    /// Show each bus's requests, cycle time and load
    Plan(plan::Args),
    /// Show how the running daemon's buses and devices are doing
    Status(status::Args),
    /// Make the running daemon load its config again, and print the outcome
    Reload(reload::Args),
    /// Read a device's values now
    Read(read::Args),
    /// Hold a device's readings against physics, and say what would mend its profile
    Verify(verify::Args),
    /// Change a point of a device
    Write(change::WriteArgs),
    /// Run one of a profile's commands on a device
    Command(change::CommandArgs),
    /// List the stored events and writes
    Events(events::Args),
    /// Show what a device's values have been, as a table and a plot
    History(history::Args),
    /// Switch the running daemon's logging of frames on or off
    Trace(trace::Args),
    /// Find the units on a line or endpoint, by reading only
    Scan(scan::Args),
    /// Show a unit's raw registers in every decoding, or its identity, by reading only
    Probe(probe::Args),
    /// Serve simulated devices
    Simulate(simulate::Args),
    /// List the built-in profiles, or one profile's points
    Profiles(profiles::Args),
    /// Print a profile made from a register list, or from a SunSpec device
    Import(import::Args),
    /// Write the man pages and shell completions into a folder
    Generate(generate::Args),
}

/// The whole program.
pub fn main() -> ExitCode {
    let action = Cli::parse().action;
    logging::start();
    // Each bus takes a descriptor or two, and the usual soft limit is 1024.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    let finished = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Trouble::from)
        .and_then(|runtime| {
            let finished = runtime.block_on(dispatch(action));
            // A driver or a disk that hangs must not hold up the exit.
            runtime.shutdown_background();
            finished
        });
    logging::flush();
    let (words, status) = match finished {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Trouble::Failed(words)) => (format!("error: {}", printable(&words)), 1),
        Err(Trouble::Mistake(words)) => (words, 2),
    };
    tell(logging::as_last_words(&words));
    ExitCode::from(status)
}

async fn dispatch(action: Action) -> Finished {
    match action {
        Action::Demo(args) => demo::run(args).await,
        Action::Run(args) => run::run(args).await,
        Action::Check(args) => check::run(&args),
        Action::Plan(args) => plan::run(&args),
        Action::Status(args) => status::run(args).await,
        Action::Reload(args) => reload::run(args).await,
        Action::Read(args) => read::run(args).await,
        Action::Verify(args) => verify::run(args).await,
        Action::Write(args) => change::write(args).await,
        Action::Command(args) => change::command(args).await,
        Action::Events(args) => events::run(args).await,
        Action::History(args) => history::run(args).await,
        Action::Trace(args) => trace::run(args).await,
        Action::Scan(args) => scan::run(args).await,
        Action::Probe(args) => probe::run(args).await,
        Action::Simulate(args) => simulate::run(args).await,
        Action::Profiles(args) => profiles::run(&args),
        Action::Import(args) => import::run(args).await,
        Action::Generate(args) => generate::run(&args, Cli::command()),
    }
}
