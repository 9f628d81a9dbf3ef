#!/bin/sh
# Runs every R script given, and fails at the end if any did.
status=0
for script in "$@"; do
  echo "== $script"
  Rscript "$script" || status=1
done
exit $status
