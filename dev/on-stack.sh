#!/bin/sh
# Runs a command on R and packages from conda-forge, in a copy of the project with the package installed. The first
# argument names the stack, "current", "polca" or "spark". Everything that this installs goes into dist/<stack>.
set -e
command -v micromamba >/dev/null || { echo "This needs micromamba: see https://mamba.readthedocs.io" >&2; exit 1; }
name="$1"
shift
stack="$(pwd)/dist/$name"
mkdir -p "$stack/library" "$stack/target"

# The R packages in some fields of DESCRIPTION, less those that come with R and the drivers for Debian's servers.
listed() {
  sed -n "/^$1:/,/^$2:/s/^  *\([A-Za-z0-9.]*\).*/\1/p" DESCRIPTION |
    grep -vxE 'graphics|grDevices|methods|parallel|splines|stats|utils|RMySQL|RPostgreSQL' |
    tr '[:upper:]' '[:lower:]' | sed 's/^/r-/'
}
case "$name" in
  current) packages="r-base=4.5 $(listed Imports SystemRequirements)" ;;
  polca) packages="r-base=4.3 $(listed Imports Suggests) r-polca" ;;
  # This sparklyr does not work with dbplyr 2.6.
  spark) packages="r-base=4.5 $(listed Imports Suggests) r-testthat r-withr r-sparklyr=1.9.3 r-dbplyr=2.5.1
                   pyspark=3.5.5 openjdk=17" ;;
  *) echo "There is no stack $name." >&2; exit 1 ;;
esac
if [ "$packages" != "$(cat "$stack/packages" 2>/dev/null)" ]; then
  rm -rf "$stack/env"
  # shellcheck disable=SC2086
  micromamba create --yes --prefix "$stack/env" --override-channels --channel conda-forge $packages > /dev/null
  echo "$packages" > "$stack/packages"
fi

# The bindings are compiled for one version of R, so each stack builds in its own copy of the sources. It starts from the
# crates that do not depend on R, if those are compiled already. Cargo reuses them only if their sources have not moved.
if [ ! -e "$stack/target/vendor" ]; then
  ln -s "$CARGO_TARGET_DIR/vendor" "$stack/target/vendor"
  mkdir -p "$stack/target/home"
  sed "s|\"vendor\"|\"$CARGO_TARGET_DIR/vendor\"|" tools/vendored-crates.toml > "$stack/target/home/config.toml"
  if [ -d "$CARGO_TARGET_DIR/release" ]; then
    tar -c -C "$CARGO_TARGET_DIR" --format=posix --exclude='*extendr*' --exclude='*.[ao]' release |
      tar -x -C "$stack/target"
  fi
fi
sh dev/copy-sources.sh "$stack/vcensus"
cd "$stack/vcensus"
export R_LIBS="$stack/library" R_LIBS_USER="$stack/library" CARGO_TARGET_DIR="$stack/target" NOT_CRAN=true
micromamba run --prefix "$stack/env" R CMD INSTALL --library="$stack/library" .
micromamba run --prefix "$stack/env" Rscript -e 'cat(R.version.string, "with survey", format(packageVersion("survey")), "\n")'
micromamba run --prefix "$stack/env" "$@"
