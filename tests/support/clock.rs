//! A wrong clock, which libfaketime shows to one process alone.

use std::fs;
use std::process::Command;

use jiff::Timestamp;

use crate::support::Site;

pub fn set_clock(site: &Site, offset_seconds: i64) {
    site.write("clock.new", &format!("{offset_seconds:+}\n"));
    fs::rename(site.path("clock.new"), site.path("clock")).unwrap();
}

pub fn in_1970(site: &Site, args: &[&str]) -> Command {
    set_clock(site, 3600 - Timestamp::now().as_second());
    let mut folders = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let library = folders.find_map(|folder| {
        Some(folder.join("faketime/libfaketimeMT.so.1")).filter(|path| path.exists())
    });
    let mut command = site.command(args);
    command.env("LD_PRELOAD", library.expect("libfaketime is not installed"));
    command.env("FAKETIME_TIMESTAMP_FILE", site.path("clock"));
    command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    command
}
