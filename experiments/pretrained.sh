#!/usr/bin/env bash
# The tables of pretrained labellers in docs/results.md. make_splits.py writes LIBRI and SPEECHOCEAN, and LIBRI also has
# `lang`. A rerun continues.
#     experiments/pretrained.sh LIBRI SPEECHOCEAN OUT
set -euo pipefail
here=$(dirname "$0") libri=$1 speechocean=$2 out=$3
whisper=hf:openai/whisper-base wav2vec2=hf:facebook/wav2vec2-base-960h

label() {  # CORPUS DEV. The language model's weight is tuned on DEV.
  local corpus=$out/$1 with_lm=$out/wav2vec2-for-$2
  [ -f "$with_lm/model.json" ] ||
    sstream import hf "$wav2vec2" "$with_lm" --float32 --language en --lm "$libri/lang/lm.arpa.gz" --dev "$out/$2"
  sstream decode "$wav2vec2" "$corpus" --float32 --language en --layer greedy
  sstream decode "$with_lm" "$corpus" --layer trigram
  sstream decode "$whisper" "$corpus" --language en --layer whisper
  sstream combine "$corpus" --layer whisper --layer trigram --out-layer equal
  sstream combine "$corpus" --layer whisper --layer trigram --weight 0.3 --out-layer weighted
  python "$here/word_confidences.py" "$corpus" greedy trigram whisper equal weighted
}

sstream pack "$speechocean/dev" "$out/speechocean-dev"
sstream pack "$libri/dev" "$out/libri-dev"
sstream pack "$libri/test" "$out/libri-test"
label speechocean-dev speechocean-dev
label libri-test libri-dev

accented=$out/speechocean-dev
sstream decode "$whisper" "$accented" --float32 --language en --layer whisper-float32
for name in parakeet-ctc-0.6b parakeet-tdt-0.6b-v3; do
  sstream decode "hf:nvidia/$name" "$accented" --float32 --language en --layer "$name"
  sstream combine "$accented" --layer whisper-float32 --layer "$name" --out-layer "with-$name"
  python "$here/word_confidences.py" "$accented" whisper-float32 "$name" "with-$name"
done
