#!/usr/bin/env bash
# Runs the benchmarks named, or all: silence cycle cpu flat faults mqtt backlog.
set -euo pipefail
cd "$(dirname "$0")/.."
tests/install-packages.sh gcc libc6-dev libmodbus-dev mosquitto mosquitto-clients
cargo bench --locked --bench gateway -- "$@"
