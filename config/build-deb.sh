#!/bin/sh
# Builds the Debian package for this machine's architecture, and prints its path.
# Arguments go to `cargo deb`, as in: config/build-deb.sh --maintainer 'Name <address>'
set -eu
cd "$(dirname "$0")/.."

if ! command -v dpkg-shlibdeps >/dev/null; then
    echo "error: dpkg-shlibdeps is missing; install the package dpkg-dev" >&2
    exit 1
fi
cargo deb --version >/dev/null 2>&1 || cargo install --locked cargo-deb --version '^3.8'

cargo build --release --locked
target=$(cargo metadata --no-deps --format-version 1 | sed 's/.*"target_directory":"\([^"]*\)".*/\1/')

# The assets in Cargo.toml name this folder. Emptying it drops the pages of commands that are gone.
rm -rf "$target/release/generated"
"$target/release/pollgate" generate "$target/release/generated"
# cargo-deb compresses no file from the target folder.
gzip -9n "$target"/release/generated/*.1

cargo deb --no-build "$@"
