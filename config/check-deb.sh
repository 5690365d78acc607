#!/usr/bin/env bash
# Runs an arm64 or armhf package under qemu, without installing it, as in:
# config/check-deb.sh target/debian/pollgate_*_armhf.deb
# Everything goes over TCP, since the emulator cannot open a serial port.
set -euo pipefail

fail() {
    echo "error: $1" >&2
    exit 1
}

[ $# -eq 1 ] || fail "give the path of one package"
package=$(realpath "$1")
arch=$(dpkg-deb --field "$package" Architecture)
case $arch in
    arm64) emulator=qemu-aarch64 ;;
    armhf) emulator=qemu-arm ;;
    *) fail "$package is for $arch, and this script checks arm64 and armhf" ;;
esac
grep -qx "$arch" <<<"$(dpkg --print-architecture && dpkg --print-foreign-architectures)" ||
    fail "the libraries for $arch are needed; first run: sudo dpkg --add-architecture $arch"
"$(dirname "$0")/../tests/install-packages.sh" "libc6:$arch" "libgcc-s1:$arch" \
    binutils jq libfaketime mbpoll mosquitto mosquitto-clients python3 qemu-user

site=$(mktemp -d)
dpkg-deb --extract "$package" "$site/root"
cd "$site"

finish() {
    local status=$?
    { jobs -p | xargs -r kill -KILL || true; wait; } 2>/dev/null
    [ $status -eq 0 ] || tail -n 20 ./*.log >&2 || true
    rm -rf "$site"
}
trap finish EXIT

# No -L: with the cross compiler's libraries the program hangs.
program=("$emulator" root/usr/bin/pollgate)

pollgate() {
    timeout 120 "${program[@]}" "$@"
}

# expect WHAT COMMAND...: the command must succeed.
expect() {
    "${@:2}" >last-check.log 2>&1 || fail "expected that $1"
    echo "ok: $1"
}

# eventually WHAT COMMAND...: the command must succeed within two minutes.
eventually() {
    local deadline=$((SECONDS + 120))
    until "${@:2}" >last-check.log 2>&1; do
        [ $SECONDS -lt $deadline ] || fail "expected that $1"
        sleep 0.5
    done
    echo "ok: $1"
}

# has CONDITION COMMAND...: one of the JSON lines that the command prints meets the jq condition.
has() {
    "${@:2}" | jq --exit-status --slurp "any($1)"
}

start_daemon() {
    "${program[@]}" run -c site.toml 2>>daemon.log &
    daemon=$!
    eventually "the daemon answers" pollgate status -c site.toml
}

has_ended() {
    ! kill -0 "$1"
}

stop_daemon() {
    kill -TERM "$daemon"
    eventually "SIGTERM stops the daemon" has_ended "$daemon"
    expect "its exit status is 0" wait "$daemon"
}

# A master that shares no code with the package.
registers() {
    mbpoll -1 -0 -t 4:hex -p "$device_port" "$@"
}

# The records that follow the 5 GiB with which the file begins.
records() {
    tail -c +$((5 * 1024 ** 3 + 2)) records.jsonl
}

check_contents() {
    expect "the package depends on a version of libc6" \
        grep 'libc6 (>= ' <(dpkg-deb --field "$package" Depends)
    expect "it has man pages" zgrep -q 'pollgate\\-scan' root/usr/share/man/man1/pollgate-scan.1.gz
    for file in bash-completion/completions/pollgate fish/vendor_completions.d/pollgate.fish \
        zsh/vendor-completions/_pollgate; do
        expect "it has $file" grep -q scan "root/usr/share/$file"
    done
    expect "the program is aligned for pages of 64 KiB" test 0x10000 = \
        "$(readelf --program-headers --wide root/usr/bin/pollgate | awk '$1 == "LOAD" { print $NF }' | sort -u)"
    expect "its config loads" pollgate check -c root/etc/pollgate/pollgate.toml
}

start_device() {
    cat >meter.toml <<'END'
name = "meter"
point = [
    { name = "power", address = 0, type = "i16", scale = 0.1, writable = true, range = [-9999, 9999] },
    { name = "ratio", address = 1, type = "f32", writable = true },
    { name = "energy", address = 3, type = "u64", writable = true, range = [0, 9000000000000] },
]
END
    "${program[@]}" simulate ./meter.toml@1 breaker-2h@2 --tcp 127.0.0.1:0 >simulated.toml 2>simulator.log &
    eventually "the simulator listens" grep '^tcp = ' simulated.toml
    device_port=$(sed -n 's/^tcp = "127.0.0.1:\([0-9]*\)".*/\1/p' simulated.toml)
    expect "mbpoll sets its registers" \
        registers -r 0 127.0.0.1 0xFB2E 0xBFC0 0x0000 0x0000 0x0123 0x4567 0x89AB
}

start_broker() {
    broker_port=$(python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
    printf 'listener %s 127.0.0.1\nallow_anonymous true\nlog_type all\n' "$broker_port" >broker.conf
    PATH=$PATH:/usr/sbin mosquitto -c broker.conf 2>broker.log &
    broker=$!
    eventually "the broker runs" grep ' running$' broker.log
    mosquitto_sub -h 127.0.0.1 -p "$broker_port" -k 3600 -q 1 -t 'pollgate/#' >delivered.jsonl &
    eventually "it has a subscriber" grep SUBACK broker.log
}

# write_config NAME: the meter gets this name.
write_config() {
    cat >site.toml <<END
[[bus]]
name = "lan"
tcp = "127.0.0.1:$device_port"
timeout = "10s"
device = [
    { name = "$1", profile = "meter.toml", unit = 1, interval = "1s", writable = ["power"] },
    { name = "breaker", profile = "breaker-2h", unit = 2, interval = "5s" },
]

[output]
jsonl.path = "records.jsonl"
mqtt.url = "mqtt://127.0.0.1:$broker_port"
history = {}
END
}

# check_write DEVICE VALUE REGISTER
check_write() {
    expect "a write is confirmed" pollgate write -c site.toml --yes -- "$1" power "$2"
    expect "mbpoll reads what was written" grep "$3" <(registers -r 0 127.0.0.1)
}

check_contents
start_device
start_broker
write_config first
truncate --size 5G records.jsonl
echo >>records.jsonl

# While the broker stands still, the records have to wait on disk.
kill -STOP "$broker"
start_daemon
values='.values == {power: -123.4, ratio: -1.5, energy: 1250999896491}'
eventually "the values reach JSON lines, beyond 4 GiB" has "$values" records
eventually "the breaker's events are read" has '.kind == "event"' records
check_write first -0.2 0xFFFE
eventually "the new value is polled" has '.values.power == -0.2' records

write_config second
expect "a reload succeeds" pollgate reload -c site.toml
eventually "the renamed device is polled" has '.device == "second" and .values.power == -0.2' records
stop_daemon

expect "the store has the events" has '.kind == "event"' pollgate events -c site.toml --json
expect "the store has the write" has '.kind == "write"' pollgate events -c site.toml --json
expect "history has the values" has '.min == -123.4' pollgate history -c site.toml first power --json

kill -CONT "$broker"
start_daemon
eventually "the queue delivers the first run's values" has "$values" cat delivered.jsonl
stop_daemon

# Times of 32 bits end in January 2038. libfaketime moves the clock of the emulator itself.
find . -exec touch --no-dereference --date 2040-01-01 {} +
program=(env "LD_PRELOAD=$(dpkg -L libfaketime | grep 'libfaketimeMT\.so\.1$')" QEMU_UNSET_ENV=LD_PRELOAD
    "FAKETIME=+$(($(date +%s --date 2040-06-01) - $(date +%s)))" FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1
    "${program[@]}")
in_2040='(.time // "" | startswith("2040-"))'
start_daemon
eventually "values are dated 2040" has "$in_2040 and .values.power == -0.2" records
check_write second 0.3 0x0003
eventually "MQTT delivers in 2040" has "$in_2040 and .values.power == 0.3" cat delivered.jsonl
stop_daemon
expect "the store works in 2040" has "$in_2040 and .kind == \"write\"" pollgate events -c site.toml --json
expect "history works in 2040" has "$in_2040 and .max == 0.3" pollgate history -c site.toml second power --json

echo "$package passed"
