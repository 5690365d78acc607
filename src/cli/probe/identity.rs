//! What a unit says of itself, through functions 43/14 and 17.

use std::collections::BTreeMap;

use serde_json::json;

use super::decode::ascii;
use super::report::reason;
use crate::cli::common::{Finished, say, say_json};
use crate::cli::prober::Prober;
use crate::cli::table::Table;
use crate::control::{Probed, Trouble};
use crate::model::Unit;
use crate::protocol::{DeviceIdPage, Identity, hex};

const BASIC: u8 = 1;
const EXTENDED: u8 = 3;
const OBJECT_NAMES: [&str; 7] = [
    "vendor",
    "product_code",
    "revision",
    "vendor_url",
    "product_name",
    "model_name",
    "application_name",
];

#[derive(Default)]
struct DeviceId {
    objects: BTreeMap<u8, Vec<u8>>,
    /// Why there are no objects, or not all.
    fault: Option<String>,
}

pub(super) async fn show(prober: &mut Prober<'_>, unit: Unit, as_json: bool) -> Finished {
    let mut device_id = DeviceId::default();
    // Every unit that has the function has the basic category, and names its highest in the reply.
    let highest = device_id.read(prober, unit, BASIC).await?;
    if (BASIC + 1..=EXTENDED).contains(&highest) {
        device_id.read(prober, unit, highest).await?;
    }
    let server_id = ask(prober, unit, Identity::ServerId).await?;
    // The first byte only counts the others.
    let server_id = server_id.map(|data| data.into_iter().skip(1).collect::<Vec<_>>());
    let objects =
        device_id.objects.iter().map(|(&number, value)| (object_name(number), text(value)));
    if as_json {
        say_json(&json!({
            "unit": unit,
            "device_id": objects.collect::<BTreeMap<_, _>>(),
            "device_id_error": device_id.fault,
            "server_id": server_id.as_ref().ok().map(|data| json!({ "hex": hex(data), "text": ascii(data) })),
            "server_id_error": server_id.as_ref().err(),
        }))?;
    } else {
        let mut table = Table::new(&["FUNCTION", "OBJECT", "VALUE"]);
        objects.for_each(|(name, value)| table.row(&[&"43/14", &name, &value]));
        device_id.fault.iter().for_each(|fault| table.row(&[&"43/14", &"", fault]));
        match &server_id {
            Ok(data) => {
                table.row(&[&"17", &"hex", &hex(data)]);
                table.row(&[&"17", &"text", &ascii(data)]);
            }
            Err(fault) => table.row(&[&"17", &"", fault]),
        }
        say(table);
    }
    if device_id.objects.is_empty() && server_id.is_err() {
        return Err(Trouble::Failed(format!(
            "unit {unit} gives no identity; many devices have neither function, so try a range such as `holding 0-20`"
        )));
    }
    Ok(())
}

impl DeviceId {
    /// Returns the highest category that the unit claims.
    async fn read(
        &mut self,
        prober: &mut Prober<'_>,
        unit: Unit,
        category: u8,
    ) -> Result<u8, Trouble> {
        let mut first_object = 0;
        loop {
            let data = ask(prober, unit, Identity::DeviceId { category, first_object }).await?;
            let page =
                data.and_then(|data| DeviceIdPage::parse(&data).ok_or("reply cut short".into()));
            self.fault = page.as_ref().err().cloned();
            let Ok(page) = page else { return Ok(BASIC) };
            self.objects.extend(page.objects);
            match page.next_object {
                Some(next) if next > first_object => first_object = next,
                Some(_) => {
                    self.fault = Some("it says that more follows, but does not go on".into());
                    return Ok(page.category);
                }
                None => return Ok(page.category),
            }
        }
    }
}

/// The reply after its function code, or why there is none.
async fn ask(
    prober: &mut Prober<'_>,
    unit: Unit,
    identity: Identity,
) -> Result<Result<Vec<u8>, String>, Trouble> {
    Ok(match prober.ask_identity(unit, identity).await? {
        Probed::Words(words) => Ok(words.into_iter().map(|word| word as u8).collect()),
        other => Err(reason(&other)),
    })
}

fn object_name(number: u8) -> String {
    OBJECT_NAMES
        .get(usize::from(number))
        .map_or_else(|| format!("object_{number}"), |&name| name.into())
}

/// A maker's own objects may be binary, and are then given in hex.
fn text(value: &[u8]) -> String {
    str::from_utf8(value)
        .map_or_else(|_| hex(value), |text| text.trim_end_matches(['\0', ' ']).into())
}
