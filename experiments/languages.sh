#!/usr/bin/env bash
# The tables of docs/results.md for which transcripts are the only text. DATA has the folders mboshi, libri, gujarati and
# arabic, which make_splits.py wrote. A rerun continues.
#     experiments/languages.sh DATA OUT
set -euo pipefail
data=$1 out=$2
export OMP_NUM_THREADS=1

selftrain() {  # CORPUS NAME [OPTION...]. Runs on one corpus share the stages that they have in common.
  sstream selftrain --transcribed "$data/$1/transcribed" --untranscribed "$data/$1/untranscribed" --dev "$data/$1/dev" \
    --test "$data/$1/test" --out "$out/$1" "${@:3}"
  cp "$out/$1/results.json" "$out/$1-$2.json"
}
encoder=(--encoder hf:openai/whisper-base)

selftrain mboshi default --oracle-text "$data/mboshi/untranscribed.oracle.text"
selftrain mboshi encoder "${encoder[@]}"

selftrain libri default
selftrain libri words --set vocabulary.units=words --set rounds=1
selftrain libri no-word-starts --set lfmmi.word_starts=false --set rounds=0 --set train.seed.epochs=16
selftrain libri word-starts --set rounds=0 --set train.seed.epochs=16
selftrain libri encoder "${encoder[@]}"

selftrain gujarati default
selftrain arabic default
