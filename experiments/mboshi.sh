#!/usr/bin/env bash
# The Mboshi table of docs/results.md. DATA is what make_splits.py wrote. A rerun continues.
#     experiments/mboshi.sh DATA OUT
set -euo pipefail
data=$1 out=$2
export OMP_NUM_THREADS=1

sstream selftrain --transcribed "$data/transcribed" --untranscribed "$data/untranscribed" --dev "$data/dev" \
  --test "$data/test" --out "$out"
