//! A Modbus polling gateway. It polls devices on RS485 lines and TCP endpoints through register
//! profiles, and publishes named values in engineering units on a broadcast channel.
//!
//! The `pollgate` program is a thin shell around this library. Another program can start the same
//! gateway from the same config file, and subscribe:
//!
//! ```
//! use pollgate::{Config, Gateway};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("pollgate.toml");
//! # std::fs::write(&path, "bus = [{ name = 'panel', serial = 'unplugged', device = [
//! #     { name = 'incomer', profile = 'breaker-2h', unit = 3 }] }]")?;
//! let (gateway, mut updates) = Gateway::start(Config::load(path)?)?;
//! while let Ok(update) = updates.recv().await {
//!     for (point, value) in update.values() {
//!         println!("{} {point} = {value}", update.device());
//!     }
//!     if update.online() == Some(false) {
//!         println!("{}", update.to_json());
//!         break;
//!     }
//! }
//! gateway.stop().await;
//! # Ok(())
//! # }
//! ```
//!
//! The gateway logs through [`tracing`], with the fields `bus` and `device`.

mod alarm;
mod allowance;
mod bus;
mod change;
mod cli;
mod clock;
mod config;
mod control;
mod daemon;
mod document;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod history;
mod import;
mod link;
mod logging;
mod model;
mod network;
mod output;
mod plan;
mod poll;
mod profile;
mod protocol;
#[cfg(test)]
mod seams;
mod sim;
#[cfg(test)]
mod simulation;
mod store;
#[cfg(test)]
mod testing;
mod throttle;
mod verify;

#[doc(hidden)]
pub use cli::main as run_program;
pub use config::Config;
pub use daemon::Gateway;
pub use document::Mistake;
pub use model::{Number, Update, Value};
