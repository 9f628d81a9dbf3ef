#!/bin/sh
# R CMD check --as-cran, which fails on a warning too. The parts that need the internet are left out.
set -e
unset MAKEFLAGS MAKELEVEL
if [ "$(wc -c < "$1")" -ge 10000000 ]; then
  echo "$1 has 10 MB or more." >&2
  exit 1
fi
manual=$(command -v pdflatex >/dev/null || echo --no-manual)
# R's default also asks for the font Inconsolata, which small LaTeX installations lack.
export R_RD4PDF=times,hyper
# Debian has no duckdb, which is suggested.
export _R_CHECK_FORCE_SUGGESTS_=false
export _R_CHECK_CRAN_INCOMING_CHECK_FILE_URIS_=true
mkdir -p dist
# shellcheck disable=SC2086
_R_CHECK_CRAN_INCOMING_REMOTE_=false _R_CHECK_SYSTEM_CLOCK_=false R_PROFILE_USER="$(pwd)/dev/offline.R" \
  R CMD check --as-cran $manual $CHECK_FLAGS --output=dist "$1"
! grep '^Status:.*WARNING' dist/vcensus.Rcheck/00check.log
