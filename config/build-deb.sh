#!/bin/sh
# Builds the Debian package, and prints its path. docs/install.md says what it needs.
# It is for this machine's architecture, unless `--arch arm64` or `--arch armhf` is given.
# Other arguments go to `cargo deb`, as in: config/build-deb.sh --maintainer 'Name <address>'
set -eu
cd "$(dirname "$0")/.."

fail() {
    printf 'error: %s\n' "$1" >&2
    exit 1
}

is_installed() {
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]
}

# Whether this compiler has a standard library for the target.
has_target() {
    ls "$("$1" --print target-libdir --target "$target" 2>/dev/null)"/libstd-*.rlib >/dev/null 2>&1
}

# Chooses the tools for $arch, or says what to install.
prepare_cross_build() {
    case $arch in
        arm64) target=aarch64-unknown-linux-gnu gnu=aarch64-linux-gnu emulator=qemu-aarch64 ;;
        armhf) target=armv7-unknown-linux-gnueabihf gnu=arm-linux-gnueabihf emulator=qemu-arm ;;
        *) fail "--arch takes arm64 or armhf, not '$arch'" ;;
    esac

    # The emulator runs on the architecture's own libraries, and Depends is worked out from them.
    missing=
    for package in "gcc-$gnu" "libc6-dev-$arch-cross" "libc6:$arch" "libgcc-s1:$arch" qemu-user; do
        is_installed "$package" || missing="$missing $package"
    done
    alternative=
    if ! has_target "${RUSTC:-rustc}"; then
        if has_target /usr/bin/rustc && [ -x /usr/bin/cargo ]; then
            export RUSTC=/usr/bin/rustc
            cargo=/usr/bin/cargo
        else
            missing="$missing rustc-web cargo-web libstd-rust-web-dev:$arch"
            alternative="
With rustup, \`rustup target add $target\` can take the place of the last three."
        fi
    fi
    [ -z "$missing" ] || fail "packages are missing for $arch. To install them, run:
    sudo dpkg --add-architecture $arch
    sudo apt update
    sudo apt install --no-install-recommends$missing$alternative"

    linker=CARGO_TARGET_$(echo "$target" | tr a-z- A-Z_)_LINKER
    printenv "$linker" >/dev/null || export "$linker=$gnu-gcc"
}

command -v dpkg-shlibdeps >/dev/null || fail "dpkg-shlibdeps is missing; install the package dpkg-dev"

# Takes --arch out of the arguments, wherever it stands.
native=$(dpkg --print-architecture)
arch=$native previous=
for argument; do
    shift
    case $previous,$argument in
        --arch,*) arch=$argument ;;
        *,--arch) arch= ;;
        *,--arch=*) arch=${argument#*=} ;;
        *) set -- "$@" "$argument" ;;
    esac
    previous=$argument
done

cargo=cargo target='' emulator=''
[ "$arch" = "$native" ] || prepare_cross_build
$cargo deb --version >/dev/null 2>&1 || $cargo install --locked cargo-deb --version '^3.8'

$cargo build --release --locked ${target:+--target "$target"}
built=$($cargo metadata --no-deps --format-version 1 | sed 's/.*"target_directory":"\([^"]*\)".*/\1/')
built=$built/${target:+$target/}release

# The assets in Cargo.toml name this folder. Emptying it drops the pages of commands that are gone.
rm -rf "$built/generated"
$emulator "$built/pollgate" generate "$built/generated"
# cargo-deb compresses no file from the target folder.
gzip -9n "$built"/generated/*.1

$cargo deb --no-build ${target:+--target "$target"} "$@"
