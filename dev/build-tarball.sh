#!/bin/sh
# Builds the source tarball in dist/. It works on a copy, because R CMD build would copy build products too.
set -e
sh dev/copy-sources.sh dist/vcensus
cp dist/vendor.tar.xz dist/vcensus/src/rust/
# The tarball has no docs/, so its README names those pages without linking to them.
sed 's|\[\(docs/[^]]*\)\]([^)]*)|\1, in the repository|' README.md > dist/vcensus/README.md
cd dist
VCENSUS_RUST_LIBRARY="$CARGO_TARGET_DIR/release/libvcensus.a" R CMD build vcensus
rm -rf vcensus
