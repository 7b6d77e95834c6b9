#!/usr/bin/env bash
# Write the samples of a new format version. Those of earlier versions are never written again. In an empty folder, with
# the environment's commands on the PATH: <checkout>/tests/stored/freeze.sh <checkout>/tests/stored/samples/2
# The archive records the paths of the commands and of the current folder, so use neutral ones, and the oldest aiida-core.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
mkdir "$1"
target=$(cd "$1" && pwd)
cp "$here"/samples/inputs/{h2.aux,h2.extxyz,survey.json,floating/*} .
export AIIDA_PATH=$PWD

PYTHONPATH="$here/../support" python "$here/sample_mean_field.py" mean_field.h5
gbse run run.toml -o run
gbse survey survey.json run/integrals.h5 -o run/survey.h5
cp run/{mean_field,integrals,screening,kernel,excitons,survey}.h5 run/result.json run.toml h2.aux "$target"
gbse bands run.toml -o run
cp run/{band_structure.h5,bands.json} "$target"

aiida-gbse study study.toml
aiida-gbse show samples --json > "$target/study.json"
verdi archive create --groups samples -- "$target/study.aiida"
