#!/usr/bin/env bash
# Runs the benchmarks named, or all:
# silence cycle noise cpu thousand host flat faults mqtt backlog influx.
# The name `simulation` stands alone, and runs ten million simulated exchanges.
# So does `history`, which records 2,500 points for 30 simulated days, or for HISTORY_DAYS.
set -euo pipefail
cd "$(dirname "$0")/.."
if [ "$*" = simulation ]; then
    exec cargo test --locked --profile simulation --lib ten_million_exchanges -- --ignored --nocapture
fi
if [ "$*" = history ]; then
    exec cargo test --locked --profile simulation --lib a_month_of_history -- --ignored --nocapture
fi
tests/install-packages.sh curl gcc influxdb libc6-dev libmodbus-dev mosquitto mosquitto-clients
cargo bench --locked --bench gateway -- "$@"
