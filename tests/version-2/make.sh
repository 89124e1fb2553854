#!/bin/sh
# How the checkpoints here were made. Users have such files, so never remake them to get a test to pass:
# teach the code to read them, and store those of a new format version beside them.
set -e
cd "$(dirname "$0")"
PATH=$PWD/../../.venv/bin:$PATH
work=$(mktemp -d)
for name in standalone flow; do
    mpirun -n 2 micromacro run $name.toml --out "$work/$name"
    rm -rf $name
    mkdir -p $name/checkpoints
    mv "$work/$name/checkpoints/000001" $name/checkpoints/
done
rm -r "$work"
