#!/bin/sh
# Runs every R script given, and fails at the end if any did. With `-j 2` first, two run at a time, and the output of
# each appears when it ends.
if [ "$1" = -j ]; then
  jobs=$2
  shift 2
  printf '%s\n' "$@" |
    xargs -P "$jobs" -n 1 sh -c 'output=$(sh "$0" "$1" 2>&1); status=$?; echo "$output"; exit $status' "$0"
  exit
fi
status=0
for script in "$@"; do
  start=$(date +%s)
  echo "== $script"
  Rscript "$script" || status=1
  echo "($(($(date +%s) - start)) seconds)"
done
exit $status
