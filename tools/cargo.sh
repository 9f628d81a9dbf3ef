#!/bin/sh
# Runs cargo. Where the target folder has vendored crates, cargo works offline in a home of its own.
. "$(dirname "$0")/rust-path.sh"

if [ -d "$CARGO_TARGET_DIR/vendor" ]; then
  export CARGO_HOME="$CARGO_TARGET_DIR/home" CARGO_NET_OFFLINE=true
  mkdir -p "$CARGO_HOME"
  [ -f "$CARGO_HOME/config.toml" ] || cp "$(dirname "$0")/vendored-crates.toml" "$CARGO_HOME/config.toml"
fi
exec cargo "$@"
