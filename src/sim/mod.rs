//! Simulated devices, driven by their profiles.
