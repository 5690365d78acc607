//! Records to InfluxDB through the disk queue, gzipped.

use std::cell::Cell;

#[allow(dead_code)]
#[path = "../tests/influx/server.rs"]
mod database;

use crate::tcp::Usage;
use database::{Product, Server};

pub fn live() {
    let (database, so_far) = (Server::running(Product::InfluxDb), Cell::new(0));
    database.query("CREATE DATABASE site");
    let output = format!("[output.influx]\n{}", database.url_key());
    let usage = Usage::measure(100, &output, |_, least| {
        let counts = database.query("SELECT count(*) FROM pollgate");
        let stored = counts["values"][0][1].as_u64().unwrap();
        assert!(stored - so_far.replace(stored) >= least);
    });
    usage.report(
        "100 devices × 100 points a second, to InfluxDB",
        "3 ×, 25 MiB",
        usage.cpu <= 3.0 * usage.baseline_cpu && usage.peak_mib <= 25.0,
    );
}
