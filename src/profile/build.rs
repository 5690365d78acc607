//! Build script: lists `profiles/` for `builtin.rs`, so that adding a model takes no Rust.

use std::path::PathBuf;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=profiles");
    let mut entries = Vec::new();
    for entry in fs::read_dir("profiles")? {
        let path = entry?.path();
        if let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".toml")) {
            // No absolute path is written, so the list holds when the checkout is moved.
            let file = format!("concat!(env!(\"CARGO_MANIFEST_DIR\"), \"/\", {path:?})");
            entries.push(format!("({name:?}, include_str!({file}))"));
        }
    }
    entries.sort();
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    fs::write(out.join("profiles.rs"), format!("&[{}]", entries.join(",")))
}
