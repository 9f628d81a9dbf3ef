#!/bin/sh
# Makes the given folder a copy of the project, without build products.
set -e
rm -rf "$1"
mkdir -p "$1"
tar -c --exclude=./.git --exclude=./.library --exclude=./dist --exclude=./src/rust/target \
  --exclude='./src/*.o' --exclude='./src/*.so' . | tar -x -C "$1"
