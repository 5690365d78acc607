//! `pollgate demo`

use super::Finished;
use crate::control::Trouble;

#[derive(clap::Args)]
pub(super) struct Args {}

pub(super) async fn run(_: Args) -> Finished {
    Err(Trouble::Failed("this command is not built yet".into()))
}
