//! `pollgate import`

use super::common::Finished;
use super::{import_list, import_sunspec};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub(super) struct Args {
    #[command(flatten)]
    list: import_list::Args,
    #[command(subcommand)]
    device: Option<Device>,
}

#[derive(clap::Subcommand)]
enum Device {
    /// Print a profile for the SunSpec models that a device has
    Sunspec(import_sunspec::Args),
}

pub(super) async fn run(args: Args) -> Finished {
    match args.device {
        Some(Device::Sunspec(args)) => import_sunspec::run(args).await,
        None => import_list::run(&args.list),
    }
}
