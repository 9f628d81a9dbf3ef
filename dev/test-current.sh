#!/bin/sh
# Runs the R tests on current R and packages from conda-forge. Everything that it installs goes into dist/current.
set -e
command -v micromamba >/dev/null || { echo "This needs micromamba: see https://mamba.readthedocs.io" >&2; exit 1; }
stack="$(pwd)/dist/current"
mkdir -p "$stack/library" "$stack/target"

# These are the imported and suggested packages, less those that come with R and the one that conda-forge lacks.
packages=$(sed -n '/^Imports:/,/^SystemRequirements:/s/^  *\([A-Za-z0-9.]*\).*/\1/p' DESCRIPTION |
  grep -vxE 'graphics|grDevices|methods|parallel|splines|stats|utils|RPostgreSQL' |
  tr '[:upper:]' '[:lower:]' | sed 's/^/r-/')
if [ "$packages" != "$(cat "$stack/packages" 2>/dev/null)" ]; then
  rm -rf "$stack/env"
  # shellcheck disable=SC2086
  micromamba create --yes --quiet --prefix "$stack/env" --override-channels --channel conda-forge r-base=4.5 $packages
  echo "$packages" > "$stack/packages"
fi

# The bindings are compiled for one version of R, so this stack gets its own copy of the sources and of what is built.
[ -e "$stack/target/vendor" ] || ln -s "$CARGO_TARGET_DIR/vendor" "$stack/target/vendor"
sh dev/copy-sources.sh "$stack/vcensus"
cd "$stack/vcensus"
export R_LIBS="$stack/library" R_LIBS_USER="$stack/library" CARGO_TARGET_DIR="$stack/target" NOT_CRAN=true
micromamba run --prefix "$stack/env" R CMD INSTALL --library="$stack/library" .
micromamba run --prefix "$stack/env" Rscript -e '
  cat(R.version.string, "with survey", format(packageVersion("survey")), "\n")
  testthat::test_local(load_package = "installed", reporter = "check")'
