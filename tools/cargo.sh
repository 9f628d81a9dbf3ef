#!/bin/sh
# Runs cargo. Where the target folder has vendored crates, cargo works offline in a home of its own.
tools=$(dirname "$0")
. "$tools/rust-path.sh"

if [ -d "$CARGO_TARGET_DIR/vendor" ]; then
  export CARGO_HOME="$CARGO_TARGET_DIR/home" CARGO_NET_OFFLINE=true
  mkdir -p "$CARGO_HOME"
  [ -f "$CARGO_HOME/config.toml" ] || cp "$tools/vendored-crates.toml" "$CARGO_HOME/config.toml"
fi
exec cargo "$@"
