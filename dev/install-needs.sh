#!/bin/sh
# Installs what is missing for "runtime", "development", "benchmark" or "website": from Debian where apt exists,
# else from CRAN into ./.library. Rust is checked, not installed.
set -e
level="$1"
sh tools/check-rust.sh
mkdir -p .library

has() {
  command -v "$1" >/dev/null
}

apt_install() {
  sudo=$([ "$(id -u)" = 0 ] || echo sudo)
  $sudo apt-get update -qq
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# need COMMAND PACKAGE...
need() {
  tool="$1"
  shift
  has "$tool" && return
  has apt-get || { echo "Install $tool first." >&2; exit 1; }
  echo "Installing $*"
  apt_install "$@"
}

need Rscript r-base-core r-base-dev r-recommended
if [ "$level" = development ]; then
  need pandoc pandoc
  need qpdf qpdf
  need xz xz-utils
  need checkbashisms devscripts
  # Debian keeps the server's programs off the path.
  ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || need initdb postgresql
  [ -x /usr/sbin/mariadbd ] || need mariadbd mariadb-server
  cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
  cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
fi

missing=$(Rscript dev/missing-packages.R "$level")
if [ -n "$missing" ] && has apt-get; then
  echo "Installing R packages from Debian: $missing"
  # shellcheck disable=SC2046
  apt_install $(echo "$missing" | tr '[:upper:]' '[:lower:]' | sed 's/[^ ][^ ]*/r-cran-&/g')
elif [ -n "$missing" ]; then
  Rscript dev/missing-packages.R "$level" install
fi
