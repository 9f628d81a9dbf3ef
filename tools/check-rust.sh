#!/bin/sh
# Checks that Rust is installed and new enough. It never installs Rust.
tools=$(dirname "$0")
. "$tools/rust-path.sh"
needed=$(sed -n 's/.*rustc (>= \([0-9.]*\)).*/\1/p' DESCRIPTION)

refuse() {
  echo "vcensus needs cargo and rustc $needed or later, but $1." >&2
  echo "Install Rust with rustup (https://rustup.rs), or on Debian: apt install rustc-web cargo-web" >&2
  exit 1
}

for tool in cargo rustc; do
  "$tool" --version 2>/dev/null || refuse "$tool was not found"
done
found=$(rustc --version | sed 's/^rustc \([0-9]*\.[0-9]*\).*/\1/')
oldest=$(printf '%s\n%s\n' "$needed" "$found" | sort -t. -k1,1n -k2,2n | head -n 1)
[ "$oldest" = "$needed" ] || refuse "rustc is $found"
