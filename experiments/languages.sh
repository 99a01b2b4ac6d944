#!/usr/bin/env bash
# The tables of docs/results.md for which transcripts are the only text. DATA has the folders mboshi, libri, gujarati and
# arabic, which make_splits.py wrote. A rerun continues. Each OPTION is given to every `selftrain`.
#     experiments/languages.sh DATA OUT [OPTION...]
set -euo pipefail
data=$1 out=$2 options=("${@:3}")
export OMP_NUM_THREADS=1

selftrain() {  # CORPUS NAME [OPTION...]. Runs on one corpus share the stages that they have in common.
  sstream selftrain --transcribed "$data/$1/transcribed" --untranscribed "$data/$1/untranscribed" --dev "$data/$1/dev" \
    --test "$data/$1/test" --out "$out/$1" "${@:3}" "${options[@]}"
  cp "$out/$1/results.json" "$out/$1-$2.json"
}
seeds() { sstream sweep "$out/$1" --grid rounds=0 --grid "$2"; }
encoder=(--encoder hf:openai/whisper-base)

selftrain mboshi default --oracle-text "$data/mboshi/untranscribed.oracle.text"
seeds mboshi features.pitch=false
selftrain mboshi encoder "${encoder[@]}"
seeds mboshi features.encoder_layer=2,5
seeds mboshi features.pitch=false
selftrain mboshi w2v-bert --encoder hf:facebook/w2v-bert-2.0 --set features.encoder_layer=9

selftrain libri default
seeds libri lfmmi.word_starts=false
selftrain libri encoder "${encoder[@]}"

selftrain gujarati default
selftrain arabic default
