#!/usr/bin/env bash
# Runs every test, after installing the peers that are missing. Arguments go to `cargo test`.
set -euo pipefail
cd "$(dirname "$0")/.."

tests/install-packages.sh build-essential chromium chromium-driver curl influxdb libfaketime \
    man-db mbpoll mosquitto mosquitto-clients mount openssl python3-venv systemd util-linux \
    victoria-metrics
command -v promtool >/dev/null || tests/install-packages.sh prometheus

venv=target/venv
if ! cmp -s tests/peers/requirements.txt $venv/installed.txt; then
    python3 -m venv --clear $venv
    $venv/bin/pip install --quiet --requirement tests/peers/requirements.txt
    cp tests/peers/requirements.txt $venv/installed.txt
fi

# The benchmarks that need the crate's insides are ignored tests too.
cargo test --locked --no-fail-fast "$@" -- --include-ignored --skip benchmark::
