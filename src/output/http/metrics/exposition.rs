//! Prometheus's text format. Written directly, so that numbers keep every digit and a long scrape
//! can leave in parts.

use std::fmt::{Display, Write};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A name without its `pollgate_`, and its help. A name that ends in `_total` is a counter's.
#[derive(Clone, Copy)]
pub(super) struct Metric(pub &'static str, pub &'static str);

pub(super) struct Exposition<'a> {
    gateway: &'a str,
    text: String,
}

// Writing to a `String` cannot fail.
impl<'a> Exposition<'a> {
    pub fn new(gateway: &'a str) -> Self {
        Self { gateway, text: String::new() }
    }

    pub fn begin(&mut self, Metric(name, help): Metric) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP pollgate_{name} {help}\n# TYPE pollgate_{name} {kind}");
    }

    /// Empty labels are left out, as Prometheus would drop them.
    pub fn sample(
        &mut self,
        Metric(name, _): Metric,
        labels: &[(&str, &str)],
        value: impl Display,
    ) {
        self.text.extend(["pollgate_", name, "{"]);
        self.label("gateway", self.gateway);
        for (label, text) in labels.iter().filter(|(_, text)| !text.is_empty()) {
            self.text.push(',');
            self.label(label, text);
        }
        let _ = writeln!(self.text, "}} {value}");
    }

    pub fn finish(self) -> Vec<u8> {
        self.text.into()
    }

    fn label(&mut self, label: &str, text: &str) {
        self.text.extend([label, "=\""]);
        for c in text.chars() {
            match c {
                '\n' => self.text.push_str("\\n"),
                '\\' | '"' => self.text.extend(['\\', c]),
                _ => self.text.push(c),
            }
        }
        self.text.push('"');
    }
}
