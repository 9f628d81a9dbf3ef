#!/bin/sh
# Checks that Rust is installed and new enough. It never installs Rust.
# An argument names a target that Rust must be able to build for.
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

if [ -n "$1" ] && [ ! -d "$(rustc --print target-libdir --target "$1" 2>/dev/null)" ]; then
  echo "vcensus needs Rust's target $1, which R's compilers can link. Run: rustup target add $1" >&2
  exit 1
fi
if [ -f src/rust/vendor.tar.xz ] && ! xz --version >/dev/null 2>&1; then
  echo "vcensus needs xz to unpack its Rust crates, but xz was not found. On Debian: apt install xz-utils" >&2
  exit 1
fi
