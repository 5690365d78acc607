//! Reads a TOML file as people save it, into a tree that remembers where each value stands.
//!
//! Configs and profiles are read from this tree and not through serde, so that every mistake has a
//! line and a likely fix, keys match in any letter case, and `0.1` never passes through a float.

mod encoding;
mod mistake;
mod node;
mod privacy;
mod scalar;
mod spelling;
mod syntax;

pub use mistake::Mistake;
pub(crate) use mistake::Place;
pub(crate) use node::{Digest, Node, Section};
pub(crate) use scalar::parse_decimal;
pub(crate) use spelling::closest;
pub(crate) use syntax::{load, load_private, load_value, parse};

pub(crate) type Parsed<T> = Result<T, Mistake>;

#[cfg(test)]
mod tests;
