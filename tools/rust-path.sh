#!/bin/sh
# Adds the folder in which rustup installs. On Windows, R's HOME is not the user's profile.
PATH="$PATH:$HOME/.cargo/bin"
if [ -n "$USERPROFILE" ] && command -v cygpath >/dev/null; then
  PATH="$PATH:$(cygpath "$USERPROFILE")/.cargo/bin"
fi
