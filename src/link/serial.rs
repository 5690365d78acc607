//! Opens a serial port, with its errors in an operator's words.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use nix::errno::Errno;
use nix::unistd::{Gid, Group};
use tokio_serial::{DataBits, SerialPortBuilderExt, SerialStream, StopBits};
use tracing::warn;

use super::{Line, Parity, Rs485, latency, sys};
use crate::model::Shared;

/// A port that comes and goes would otherwise repeat its warnings.
static WARNED_OF: LazyLock<Shared<BTreeSet<String>>> = LazyLock::new(Shared::default);

pub(super) async fn open(
    path: PathBuf,
    line: Line,
    rs485: Option<Rs485>,
) -> Result<SerialStream, String> {
    // A USB adapter's driver can take long over this.
    let opening = tokio::task::spawn_blocking(move || open_blocking(&path, line, rs485));
    opening.await.map_err(|error| error.to_string())?
}

fn open_blocking(path: &Path, line: Line, rs485: Option<Rs485>) -> Result<SerialStream, String> {
    let parity = match line.parity {
        Parity::None => tokio_serial::Parity::None,
        Parity::Even => tokio_serial::Parity::Even,
        Parity::Odd => tokio_serial::Parity::Odd,
    };
    let data_bits = if line.data_bits == 7 { DataBits::Seven } else { DataBits::Eight };
    let stop_bits = if line.stop_bits == 2 { StopBits::Two } else { StopBits::One };
    let settings = tokio_serial::new(path.to_string_lossy(), line.baud)
        .data_bits(data_bits)
        .parity(parity)
        .stop_bits(stop_bits);
    let port = settings.open_native_async().map_err(|error| explain(path, &error))?;
    // A pseudo-terminal would stay exclusive after a crash, and lock the next start out.
    if path.canonicalize().is_ok_and(|real| real.starts_with("/dev/pts")) {
        let _ = sys::end_exclusive_mode(&port);
    }
    if let Some(rs485) = rs485 {
        enable_rs485(&port, path, rs485)?;
    }
    if let Some(warning) = latency::ask_for_low(&port, path) {
        warn_once(warning);
    }
    Ok(port)
}

fn enable_rs485(port: &SerialStream, path: &Path, rs485: Rs485) -> Result<(), String> {
    let path = path.display();
    let explain = |error| match error {
        Errno::ENOTTY => format!(
            "{path} has no kernel RS485 control ({error}); USB adapters switch by themselves, so remove `rs485`"
        ),
        _ => format!("the driver of {path} refuses the RS485 settings ({error}); check `rs485`"),
    };
    let board = sys::rs485(port).map_err(explain)?;
    sys::set_rs485(port, rs485.applied_to(board)).map_err(explain)?;
    // A driver drops what it cannot do, and reports success.
    let differences = rs485.differences(sys::rs485(port).map_err(explain)?);
    if !differences.is_empty() {
        warn_once(format!("the driver of {path} has changed `rs485`: {}", differences.join("; ")));
    }
    Ok(())
}

fn warn_once(warning: String) {
    if WARNED_OF.lock().insert(warning.clone()) {
        warn!("{warning}");
    }
}

fn explain(path: &Path, error: &tokio_serial::Error) -> String {
    let (shown, metadata) = (path.display(), path.metadata());
    match error.kind {
        _ if metadata.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) => {
            format!("{shown} does not exist; is the adapter plugged in?")
        }
        tokio_serial::ErrorKind::Io(ErrorKind::PermissionDenied) => {
            let group =
                metadata.ok().and_then(|file| Group::from_gid(Gid::from_raw(file.gid())).ok()?);
            let group = group.map_or("dialout".into(), |group| group.name);
            format!(
                "permission denied on {shown}; add this user to the group {group}, which owns the port"
            )
        }
        // That is how a port locked by another program is reported.
        tokio_serial::ErrorKind::NoDevice => format!("{shown} is in use by another program"),
        _ if error.description.contains("typewriter") => format!("{shown} is not a serial port"),
        _ => format!("cannot open {shown}: {error}"),
    }
}
