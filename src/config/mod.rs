//! The config file, read and checked together with its profiles.

mod accept;
mod alarm;
mod bus;
mod device;
mod include;
mod library;
mod link;
mod poll_list;
mod unique;
mod units;

use std::path::{Path, PathBuf};

pub(crate) use library::load_profile;
pub(crate) use link::check_address;
pub(crate) use units::parse_unit_range;

use crate::bus::{BusConfig, DeviceConfig};
use crate::document::{self, Digest, Mistake, Node, Parsed, Section};
use crate::logging::LogSettings;
use crate::output::{self, Configured, Site};
use crate::profile::PreferredUnits;
use library::Library;

const KEYS: &[&str] = &["name", "state_dir", "prefer_units", "log", "include", "bus", "output"];
/// The keys whose lines an error may quote. Any other line may hold an output's secret.
const PUBLIC_KEYS: &[&str] = &["name", "state_dir", "prefer_units", "log", "include", "bus"];
const SERVICE_STATE_DIR: &str = "/var/lib/pollgate";

/// A checked config with its profiles loaded.
#[derive(Clone, Debug)]
pub struct Config {
    /// The gateway's name within its fleet.
    pub(crate) name: String,
    pub(crate) state_dir: PathBuf,
    pub(crate) log: LogSettings,
    pub(crate) buses: Vec<BusConfig>,
    pub(crate) outputs: Vec<Configured>,
    /// What is allowed, but probably not meant.
    pub(crate) hints: Vec<Mistake>,
    /// Of its files and their profiles.
    digest: Digest,
}

impl Config {
    /// Reads a config file, and the files and profiles that it names.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Mistake> {
        let path = path.as_ref();
        let config = Self::read(&document::load_private(path, PUBLIC_KEYS)?, path, true)?;
        // For a large profile this takes longer than a bus can wait.
        config.devices().for_each(|device| drop(device.profile.shared_identities()));
        Ok(config)
    }

    /// Leaves out the network outputs, whose secrets an operator at the terminal may not see.
    pub(crate) fn load_without_network_outputs(path: &Path) -> Parsed<Self> {
        Self::read(&document::load_private(path, PUBLIC_KEYS)?, path, false)
    }

    /// Where the daemon for this file keeps its state, even if the file is now broken elsewhere.
    pub(crate) fn state_dir_of(path: &Path) -> PathBuf {
        let given = document::load_value(path, "state_dir");
        given
            .and_then(|node| read_path(&node, &folder_of(path)).ok())
            .unwrap_or_else(|| default_state_dir(path))
    }

    pub(crate) fn read(root: &Node, path: &Path, network_outputs: bool) -> Parsed<Self> {
        let (file, folder) = (root.section(KEYS)?, folder_of(path));
        let mut library = Library::new(&folder, PreferredUnits::read(file.list("prefer_units"))?);
        let included = include::read(file.list("include"), path, &folder, &mut library.hints)?;
        let buses = bus::read_all(&file, &included, &mut library)?;
        let devices = buses.iter().flat_map(|bus| &bus.devices);
        let devices: Vec<_> = devices.map(|device| (&*device.name, device.peer.unit)).collect();
        let site = Site { folder: &folder, devices: &devices };
        let outputs =
            file.optional("output", |node| output::read_sections(node, &site, network_outputs))?;
        let outputs = outputs.unwrap_or_default();
        let mut hints = library.hints;
        // What a bus gives all its devices is said once.
        Mistake::drop_repeats(&mut hints);
        hints.extend(outputs.iter().filter_map(|output| output.warning()).map(Mistake::new));
        Ok(Self {
            name: read_name(&file)?,
            state_dir: file
                .optional("state_dir", |node| read_path(node, &folder))?
                .unwrap_or_else(|| default_state_dir(path)),
            log: file.optional("log", LogSettings::read)?.unwrap_or_default(),
            digest: Digest::of((root, buses.iter().map(|bus| bus.digest).collect::<Vec<_>>())),
            buses,
            outputs,
            hints,
        })
    }

    /// Loads the outputs' secrets and certificates. A daemon starts without them, and waits.
    pub(crate) fn check_credentials(&self) -> Parsed<()> {
        self.outputs.iter().try_for_each(|output| output.check_credentials())
    }

    /// Equal for two loads if the files said the same, whatever their comments and layout.
    pub(crate) fn fingerprint(&self) -> String {
        format!("{:?}", self.digest)
    }

    pub(crate) fn devices(&self) -> impl Iterator<Item = &DeviceConfig> {
        self.buses.iter().flat_map(|bus| &bus.devices)
    }
}

fn read_name(file: &Section) -> Parsed<String> {
    let host = || {
        nix::unistd::gethostname()
            .map_or("pollgate".into(), |name| name.to_string_lossy().into_owned())
    };
    Ok(file.optional("name", Node::name)?.map_or_else(host, String::from))
}

fn folder_of(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    path.parent().map(Path::to_path_buf).unwrap_or_default()
}

/// Relative paths start at the config's folder, wherever the program was started.
fn read_path(node: &Node, folder: &Path) -> Parsed<PathBuf> {
    Ok(folder.join(node.name()?))
}

/// A trial config must not share the service's events and socket.
fn default_state_dir(config: &Path) -> PathBuf {
    let folder = folder_of(config);
    if folder.starts_with("/etc") {
        return SERVICE_STATE_DIR.into();
    }
    folder.join(config.file_name().unwrap_or_default()).with_extension("state")
}

#[cfg(test)]
mod tests;
