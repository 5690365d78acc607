//! A read of one device.

use crate::cli::client::Client;
use crate::control::{Call, Readout, Trouble};
use crate::model::Fault;

pub(super) async fn read(
    client: &Client,
    device: &str,
    points: &[String],
) -> Result<Readout, Trouble> {
    client.ask(Call::Read { device: device.into(), points: points.into() }).await
}

/// Fails if the device answers, but has none of the registers.
pub(super) fn check_for_values(device: &str, readout: &Readout) -> Result<(), String> {
    let is_refusal =
        |fault: &String| fault.starts_with("refused") || *fault == Fault::Ignored.to_string();
    let mut values = readout.points.iter().map(|point| point.value.as_ref());
    // A point whose hidden input was refused is bad in other words, but has no registers to show.
    let nothing_came = readout.points.iter().all(|point| point.raw.is_empty());
    if values.clone().all(|value| value.is_err())
        && (nothing_came || values.any(|value| value.is_err_and(is_refusal)))
    {
        return Err(format!(
            "{device} gave no value; check the profile's addresses, `base` and `table`"
        ));
    }
    Ok(())
}
