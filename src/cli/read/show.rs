//! A device's values, as a table or as a record.

use jiff::tz::TimeZone;

use crate::cli::table::Table;
use crate::cli::waveform;
use crate::control::{PointReadout, Readout, Registers};
use crate::model::{JsonObject, printable};

#[derive(Clone, Copy)]
pub(super) struct Style {
    pub json: bool,
    /// With the registers behind each value.
    pub raw: bool,
}

impl Style {
    pub fn show(self, device: &str, readout: &Readout) -> String {
        match self.json {
            true => as_record(device, readout, self.raw),
            false => as_text(device, readout, self.raw),
        }
    }
}

/// A `values` record, with the units and perhaps the registers added.
fn as_record(device: &str, readout: &Readout, with_raw: bool) -> String {
    let [mut values, mut bad, mut units, mut raw] = std::array::from_fn(|_| JsonObject::default());
    for point in &readout.points {
        match &point.value {
            Ok(value) => values = values.with_json(&point.name, value.get()),
            Err(fault) => bad = bad.with(&point.name, fault),
        }
        if !point.unit.is_empty() {
            units = units.with(&point.name, &point.unit);
        }
        raw = raw.with(&point.name, &point.raw);
    }
    let head = JsonObject::default()
        .with("kind", "values")
        .with("time", format!("{:.3}", readout.time))
        .with("device", device);
    let parts = [("values", values), ("bad", bad), ("units", units)]
        .into_iter()
        .chain(with_raw.then_some(("raw", raw)));
    parts.fold(head, |record, (key, part)| record.with_json(key, &part.finish())).finish()
}

fn as_text(device: &str, readout: &Readout, with_raw: bool) -> String {
    let mut table = Table::new(&[
        "POINT",
        ">VALUE",
        "UNIT",
        if with_raw { "REGISTERS" } else { "DESCRIPTION" },
    ]);
    let mut pictures = Vec::new();
    for point in &readout.points {
        let name = format!("{}{}", point.name, if point.assumed { " *" } else { "" });
        let about = if with_raw {
            point.raw.iter().map(registers).collect::<Vec<_>>().join("; ")
        } else {
            point.description.clone()
        };
        match point.value.as_ref().map(|value| value.get()) {
            Err(fault) if with_raw => {
                table.row(&[&name, &"bad", &"", &format!("{about} ({fault})")])
            }
            Err(fault) => table.row(&[&name, &"bad", &"", fault]),
            Ok("true") if point.alarm => table.row(&[&name, &"true", &"ALARM", &about]),
            Ok("[]") => table.row(&[&name, &"none", &"", &about]),
            Ok(json) if json.starts_with("[\"") => {
                let names: Vec<String> = serde_json::from_str(json).unwrap_or_default();
                table.row(&[&name, &names.join(", "), &"", &about])
            }
            Ok(json) => {
                match (serde_json::from_str::<Vec<f64>>(json), serde_json::from_str::<String>(json))
                {
                    (Ok(samples), _) => {
                        table.row(&[
                            &name,
                            &format!("{} samples", samples.len()),
                            &point.unit,
                            &about,
                        ]);
                        pictures.push(picture(point, &samples));
                    }
                    (_, Ok(text)) => table.row(&[&name, &text, &"", &about]),
                    _ => table.row(&[&name, &json, &point.unit, &about]),
                }
            }
        }
    }
    let time = TimeZone::system().to_datetime(readout.time).strftime("%Y-%m-%d %H:%M:%S");
    let mut parts = vec![format!("{} at {time}\n{table}", printable(device))];
    parts.append(&mut pictures);
    if readout.points.iter().any(|point| point.assumed) {
        parts.push("* an assumed reading; `pollgate check` gives the reasons".into());
    }
    parts.join("\n\n")
}

fn picture(point: &PointReadout, samples: &[f64]) -> String {
    format!("{}\n{}", printable(&point.name), waveform::draw(samples))
}

/// `holding 8 (0x0008) = 47C3`
fn registers(Registers { table, address, words }: &Registers) -> String {
    let word =
        |word: &u16| if table.holds_bits() { word.to_string() } else { format!("{word:04X}") };
    format!(
        "{} {address} (0x{address:04X}) = {}",
        table.name(),
        words.iter().map(word).collect::<Vec<_>>().join(" ")
    )
}
