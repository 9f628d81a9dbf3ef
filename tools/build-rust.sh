#!/bin/sh
# Builds the Rust library as src/libvcensus.a. Run from src/, on Windows with Rust's target as argument.
# The release tarball carries its crates; a checkout gets them through the user's own cargo set-up.
set -e
target="$1"

# `make dist` has compiled these sources already, and needs the package only to run the vignettes.
if [ -n "$VCENSUS_RUST_LIBRARY" ]; then
  exec cp "$VCENSUS_RUST_LIBRARY" libvcensus.a
fi

if [ -z "$CARGO_TARGET_DIR" ]; then
  CARGO_TARGET_DIR="$(pwd)/rust/target"
  [ ! -f rust/vendor.tar.xz ] || trap 'rm -rf "$CARGO_TARGET_DIR"' EXIT
fi
export CARGO_TARGET_DIR
mkdir -p "$CARGO_TARGET_DIR"
if [ -f rust/vendor.tar.xz ] && [ ! -d "$CARGO_TARGET_DIR/vendor" ]; then
  xz -dc rust/vendor.tar.xz | (cd "$CARGO_TARGET_DIR" && tar -xf -)
fi

offline=$([ ! -d "$CARGO_TARGET_DIR/vendor" ] || echo --offline)
# shellcheck disable=SC2086
sh ../tools/cargo.sh build --release --locked $offline --lib -j 2 --manifest-path rust/Cargo.toml ${target:+--target "$target"}
cp "$CARGO_TARGET_DIR/${target:+$target/}release/libvcensus.a" .
