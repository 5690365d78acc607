//! A running `pollgate simulate`.
#![allow(dead_code, clippy::unwrap_used)]

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{eventually, pollgate};

/// Killed when dropped.
pub struct Simulator {
    child: Child,
    /// As it was printed.
    pub config: String,
}

impl Simulator {
    /// The devices come first in `args`.
    pub fn start(args: &[&str]) -> Self {
        let mut child =
            pollgate().arg("simulate").args(args).stdout(Stdio::piped()).spawn().unwrap();
        let mut printed = BufReader::new(child.stdout.take().unwrap());
        let mut simulator = Self { child, config: String::new() };
        let devices = args.iter().take_while(|arg| !arg.starts_with("--")).count();
        while simulator.config.matches("\nunit = ").count() < devices {
            assert_ne!(printed.read_line(&mut simulator.config).unwrap(), 0, "it has ended");
        }
        simulator
    }

    /// The second text in the config, after the bus's name.
    pub fn address(&self) -> &str {
        self.config.split('"').nth(3).unwrap()
    }

    pub fn end_with(&mut self, signal: Signal) -> Option<i32> {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
        eventually("the simulator to end", || self.child.try_wait().unwrap()).code()
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
