//! `pollgate import sunspec`

use tokio_util::sync::CancellationToken;

use super::common::{Finished, say, tell};
use super::link_args::{LinkArgs, stoppable};
use super::prober::Prober;
use crate::control::{Probed, Trouble};
use crate::import::sunspec::{self, Chain, Registers};
use crate::model::{Exception, Span, Table, Unit};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    link: LinkArgs,
    /// The device's unit. SMA's is often 126
    #[arg(long, default_value_t = 1)]
    unit: u8,
}

struct Device<'a, 'b> {
    prober: &'a mut Prober<'b>,
    unit: Unit,
    has_answered: bool,
}

impl Registers for Device<'_, '_> {
    type Error = Trouble;

    async fn read(&mut self, start: u16, count: u16) -> Result<Option<Vec<u16>>, Trouble> {
        let span = Span::new(Table::Holding, start, count);
        let mut probed = self.prober.ask_for(self.unit, span).await?;
        // One lost reply must not pass for the end of the chain.
        if probed == Probed::Silence {
            probed = self.prober.ask_for(self.unit, span).await?;
        }
        self.has_answered |= probed != Probed::Silence;
        let failed = |cause| Err(Trouble::Failed(format!("cannot read {span}: {cause}")));
        match probed {
            Probed::Words(words) => Ok(Some(words)),
            Probed::Garbled(cause) => failed(cause),
            Probed::Refused(code) if Exception(code).is_busy() => {
                failed(Exception(code).to_string())
            }
            _ => Ok(None),
        }
    }
}

pub(super) async fn run(args: Args) -> Finished {
    let interrupted = CancellationToken::new();
    let work = async |prober: &mut Prober<'_>| import(prober, Unit(args.unit)).await;
    stoppable(&interrupted, args.link.with_prober(&interrupted, work)).await
}

async fn import(prober: &mut Prober<'_>, unit: Unit) -> Finished {
    let failed = |words| Err(Trouble::Failed(format!("unit {unit} {words}")));
    let mut device = Device { prober, unit, has_answered: false };
    let Some(chain) = Chain::walk(&mut device).await? else {
        return failed(match device.has_answered {
            true => {
                "has no SunSpec marker at 40000, 0 or 50000; check --unit, and that SunSpec is switched on"
            }
            false => "did not answer; check --unit, --timeout and the wiring",
        });
    };
    if let Some(fault) = &chain.fault {
        if !chain.is_still_there(&mut device).await? {
            return failed("stopped answering before the end of its models; try again");
        }
        tell(format!("warning: {fault}"));
    }
    let Some(profile) = sunspec::profile(&chain) else {
        return failed(&format!(
            "has no SunSpec model that can be imported; it has {}",
            chain.listed()
        ));
    };
    say(profile);
    Ok(())
}
