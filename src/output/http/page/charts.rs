//! Finds the waveforms and harmonic spectra among the points that match.

use serde::Serialize;

use crate::model::Value;
use crate::output::http::reply::seconds;
use crate::output::latest::{Point, Quality};

const MOST_CHARTS: usize = 12;

#[derive(Default, Serialize)]
pub(super) struct Charts {
    shown: Vec<Chart>,
    /// Whether some were left out.
    more: bool,
}

#[derive(Serialize)]
struct Chart {
    device: String,
    name: String,
    unit: String,
    /// Of the oldest part.
    age: f64,
    stale: bool,
    #[serde(flatten)]
    shape: Shape,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Shape {
    Samples(Vec<f64>),
    Bars(Vec<Bar>),
}

#[derive(Serialize)]
struct Bar {
    order: u16,
    /// As exact text. `None` while the point is bad.
    value: Option<String>,
}

impl Charts {
    pub fn consider(&mut self, device: &str, point: &Point) {
        if let Some(samples) = waveform(point) {
            self.add(device, &point.info.name, point, Shape::Samples(samples));
        } else if let Some((name, order)) = harmonic(&point.info.name) {
            let number = point.reading.as_ref().ok().filter(|v| matches!(v, Value::Number(_)));
            self.add_bar(device, name, point, Bar { order, value: number.map(Value::to_string) });
        }
    }

    fn add_bar(&mut self, device: &str, name: &str, point: &Point, bar: Bar) {
        for chart in self.shown.iter_mut().filter(|c| c.name == name && c.device == device) {
            if let Shape::Bars(bars) = &mut chart.shape {
                bars.insert(bars.partition_point(|other| other.order < bar.order), bar);
                chart.age = chart.age.max(seconds(point.age));
                chart.stale |= point.quality == Quality::Stale;
                return;
            }
        }
        self.add(device, name, point, Shape::Bars(vec![bar]));
    }

    fn add(&mut self, device: &str, name: &str, point: &Point, shape: Shape) {
        if self.shown.len() == MOST_CHARTS {
            self.more = true;
            return;
        }
        self.shown.push(Chart {
            device: device.into(),
            name: name.into(),
            unit: point.info.about.unit.clone(),
            age: seconds(point.age),
            stale: point.quality == Quality::Stale,
            shape,
        });
    }
}

fn waveform(point: &Point) -> Option<Vec<f64>> {
    match point.reading {
        Ok(Value::List(items)) if items.len() > 1 => items.iter().map(Value::as_f64).collect(),
        _ => None,
    }
}

/// The spectrum's name and the order, from a name such as `voltage_harmonic_l2.5`.
fn harmonic(name: &str) -> Option<(&str, u16)> {
    let (spectrum, order) = name.rsplit_once('.')?;
    let order = order.parse().ok()?;
    spectrum.contains("harmonic").then_some((spectrum, order))
}
