//! `pollgate import`

use super::common::Finished;
use super::import_list;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub(super) struct Args {
    #[command(flatten)]
    list: import_list::Args,
}

pub(super) fn run(args: &Args) -> Finished {
    import_list::run(&args.list)
}
