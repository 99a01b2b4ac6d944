#!/usr/bin/env bash
# The fine-tuning figures of docs/results.md. AN4 and LIBRI are what make_splits.py wrote. A rerun continues.
#     experiments/finetune.sh AN4 LIBRI OUT
set -euo pipefail
an4=$1 libri=$2 out=$3
export OMP_NUM_THREADS=1

sstream selftrain --finetune hf:facebook/wav2vec2-base-960h --untranscribed "$an4/untranscribed" --dev "$an4/dev" \
  --test "$an4/test" --lexicon "$an4/lang/lexicon.txt" --lm "$an4/lang/lm.arpa" --out "$out/an4"

# What the model loses on its old domain. Without model.json it is a plain transformers folder, and decodes greedily.
cp -rT "$out/an4/models/final" "$out/greedy"
rm "$out/greedy/model.json"
sstream pack "$libri/test" "$out/libri-test"
sstream decode "$out/greedy" "$out/libri-test" --language en
sstream score "$out/libri-test"
