//! What a gateway is started for.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Daemon,
    /// To read everything once, and feed the outputs.
    Once,
    /// For a command that reads while no daemon runs. It leaves the state folder alone.
    Reader,
    /// For a command that writes while no daemon runs.
    Writer,
}
