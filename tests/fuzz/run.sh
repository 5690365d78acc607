#!/usr/bin/env bash
# Fuzzes each target for SECONDS (default 180): tests/fuzz/run.sh [SECONDS [TARGET...]]
set -euo pipefail
cd "$(dirname "$0")/../.."
seconds=${1:-180}
shift || true
[ $# -gt 0 ] || set -- framer profile config

cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
# The same versions as the product, without a second lock file to keep.
cp Cargo.lock tests/fuzz/.crate/
for target in "$@"; do
    corpus=target/fuzz/corpus/$target
    mkdir -p "$corpus"
    case $target in
    profile) cp profiles/*.toml tests/fuzz/seeds/profile.toml "$corpus" ;;
    config) cp config/*.toml tests/fuzz/seeds/config.toml "$corpus" ;;
    esac
    # Without a sanitizer this runs on stable Rust; the code under test has no `unsafe`.
    cargo fuzz run --fuzz-dir tests/fuzz/.crate --target-dir target/fuzz --sanitizer none --codegen-units 16 "$target" "$corpus" -- \
        -max_total_time="$seconds" -max_len=3000 -timeout=10 -artifact_prefix=target/fuzz/ -print_final_stats=1
done
