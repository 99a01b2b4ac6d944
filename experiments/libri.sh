#!/usr/bin/env bash
# The LibriSpeech tables of docs/results.md. DATA has the splits of make_splits.py, and `lang`. A rerun continues.
#     experiments/libri.sh DATA OUT
set -euo pipefail
here=$(dirname "$0") data=$1 out=$2
export OMP_NUM_THREADS=1

selftrain() {  # CONFIG [OPTION...]. All runs share one folder, and so their features and GMMs.
  sstream selftrain --transcribed "$data/transcribed" --untranscribed "$data/untranscribed" --dev "$data/dev" \
    --test "$data/test" --lexicon "$data/lang/lexicon.txt" --lm "$data/lang/lm.arpa.gz" \
    --config "$here/../conf/$1.yaml" --out "$out" "${@:2}"
}

selftrain libri --set rounds=0 --set sequence.criterion=none
cp "$out/analysis.json" "$out/confidences.json"
sstream sweep "$out" --grid sequence.criterion=smbr

selftrain lfmmi --set network.width=256 --set train.seed.epochs=12 --set train.initial.epochs=4 \
  --set search.beam=12 --set search.lattice_beam=5 --set search.max_active=3000 \
  --oracle-text "$data/untranscribed.oracle.text"
sstream sweep "$out" --grid lfmmi.supervision=best_phones
