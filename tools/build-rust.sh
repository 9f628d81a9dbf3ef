#!/bin/sh
# Builds the Rust library as src/libvcensus.a. Run from src/.
set -e
PATH="$PATH:$HOME/.cargo/bin"
target_dir="${CARGO_TARGET_DIR:-$(pwd)/rust/target}"

cargo build --release --locked --lib -j 2 --manifest-path rust/Cargo.toml --target-dir "$target_dir"
cp "$target_dir/release/libvcensus.a" .
