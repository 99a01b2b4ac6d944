#!/usr/bin/env bash
# The fine-tuning figures of docs/results.md. The three corpora are what make_splits.py wrote. A rerun continues.
# Each OPTION is given to every `selftrain`.
#     experiments/finetune.sh AN4 LIBRI SPEECHOCEAN OUT [OPTION...]
set -euo pipefail
an4=$1 libri=$2 speechocean=$3 out=$4 options=("${@:5}")
wav2vec2=hf:facebook/wav2vec2-base-960h tiny=hf:openai/whisper-tiny
export OMP_NUM_THREADS=1

finetune() {  # MODEL DATA OUT [OPTION...]
  sstream selftrain --finetune "$1" --untranscribed "$2/untranscribed" --dev "$2/dev" --test "$2/test" --out "$out/$3" \
    "${@:4}" "${options[@]}"
}
finetune "$wav2vec2" "$an4" an4 --lexicon "$an4/lang/lexicon.txt" --lm "$an4/lang/lm.arpa"
finetune "$wav2vec2" "$speechocean" ctc --language en --lm "$libri/lang/lm.arpa.gz"
python "$(dirname "$0")/compare_selections.py" "$out/ctc" --every 4 --set finetune.precision=int8
light=(learning_rate=1.5e-4 augment.{time_masks=4,time_share=1,band_masks=1,band_share=0.1,'speeds=[0.9,1,1.1]'})
python "$(dirname "$0")/compare_selections.py" "$out/ctc" --every 4 --set finetune.precision=int8 \
  "${light[@]/#/--set=train.initial.}"
finetune "$tiny" "$speechocean" whisper-alone --language en
finetune "$tiny" "$speechocean" whisper --language en --teacher hf:openai/whisper-small
finetune "$tiny" "$speechocean" kept --language en --teacher hf:openai/whisper-small --old-domain "$libri/untranscribed"
finetune "$wav2vec2" "$speechocean" taught --language en --lm "$libri/lang/lm.arpa.gz" \
  --teacher hf:openai/whisper-small --teacher hf:nvidia/parakeet-tdt-0.6b-v3 \
  "${light[@]/#/--set=train.initial.}" --set train.initial.learning_rate=5e-4

# What the models lose on LibriSpeech. Without model.json, each is a plain transformers folder, and decodes greedily.
sstream pack "$libri/test" "$out/libri-test"
on_libri() {  # MODEL LAYER
  sstream decode "$1" "$out/libri-test" --language en --layer "$2"
  sstream score "$out/libri-test" --layer "$2"
}
on_libri "$wav2vec2" wav2vec2
on_libri "$tiny" tiny
for run in an4 whisper kept; do
  cp -rT "$out/$run/models/final" "$out/$run-plain"
  rm "$out/$run-plain/model.json"
  on_libri "$out/$run-plain" "$run"
done
