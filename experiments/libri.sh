#!/usr/bin/env bash
# The LibriSpeech tables of docs/results.md. DATA has the splits of make_splits.py, and `lang`. A rerun continues.
# Each OPTION is given to every `selftrain`.
#     experiments/libri.sh DATA OUT [OPTION...]
set -euo pipefail
here=$(dirname "$0") data=$1 out=$2 options=("${@:3}")
export OMP_NUM_THREADS=1

without_transcripts() {  # OUT [OPTION...]. Runs in one folder share their features and GMMs.
  sstream selftrain --untranscribed "$data/untranscribed" --dev "$data/dev" --test "$data/test" \
    --lexicon "$data/lang/lexicon.txt" --lm "$data/lang/lm.arpa.gz" --out "$out/$1" "${@:2}" "${options[@]}"
}
selftrain() { without_transcripts "$@" --transcribed "$data/transcribed"; }
oracle=(--oracle-text "$data/untranscribed.oracle.text")
adamw=(--config "$here/../conf/adamw.yaml")
rescore=(--rescore-lm "$data/lang/lm-large.arpa.gz")
adamw_seed=(optimizer=adamw batch_frames=1200 learning_rate=0.003 augment.band_masks=1 augment.time_masks=0)
adamw_seed=("${adamw_seed[@]/#/--set=train.seed.}" --set=warm_start=false)

# The default recipe, a portable seed, and the choice of what to transcribe.
selftrain default "${rescore[@]}"
python "$here/choose_transcripts.py" "$out/default" "$data/untranscribed.oracle.text" "$out/choice"
selftrain portable "${rescore[@]}" --portable --set rounds=0
sstream convert "$out/portable/models/seed" "$out/sherpa" --format sherpa-onnx --int8 --overwrite

# Whisper's encoder with added words, and with its upper layers trained. This needs the extra `pretrained`.
words=(--words-from "$data/lang/lm-text.txt.gz")
selftrain words "${rescore[@]}" "${words[@]}" --encoder hf:openai/whisper-base --set rounds=1 --set train.initial.epochs=2 \
  --set unfreeze.layers=2

# The remaining runs have a fixed vocabulary.
options+=(--set=vocabulary.{add_words=false,unknown_words=never,decoded_text=false})
selftrain main "${rescore[@]}" --config "$here/../conf/accurate.yaml" "${words[@]}"
cp "$out/main/results.json" "$out/accurate.json"
selftrain main "${rescore[@]}" "${oracle[@]}" --set oracle=false

# A weak language model, new words, and four ways to use confidences.
sstream lm "$data/lang/lm-text.txt.gz" "$out/unigram.arpa" --order 1 --lexicon "$data/lang/lexicon.txt"
python "$here/weak_lm.py" "$out/main" "$out/unigram.arpa"
selftrain main "${adamw_seed[@]}" --set rounds=0
for split in dev test; do
  sstream pack "$data/$split" "$out/$split"
  [ -d "$out/new-words-$split" ] ||
    python "$here/new_words.py" "$out/main/models/seed" "$out/$split" "$out/new-words-$split"
done
selftrain main "${rescore[@]}" "${adamw_seed[@]}" --set rounds=1
python "$here/compare_selections.py" "$out/main" --set train.initial.epochs=1

# The cross-entropy seed, its confidences, and sMBR.
selftrain main --config "$here/../conf/libri.yaml" --set rounds=0 --set sequence.criterion=none
cp "$out/main/analysis.json" "$out/confidences.json"
sstream sweep "$out/main" --grid sequence.criterion=smbr

# Whisper as the teacher, with the transcribed hour and with no transcripts. This needs the extra `pretrained`.
teacher=(--teacher hf:openai/whisper-base --language en "${adamw[@]}")
selftrain taught "${rescore[@]}" "${teacher[@]}"
cp "$out/taught/results.json" "$out/taught-with-hour.json"
without_transcripts taught "${rescore[@]}" "${teacher[@]}"

# Whisper's frozen encoder as the features.
selftrain encoder "${rescore[@]}" "${adamw_seed[@]}" --encoder hf:openai/whisper-base "${oracle[@]}"
python "$here/unknown_words.py" "$out/encoder"
for size in tiny small; do
  selftrain "encoder-$size" "${rescore[@]}" "${adamw_seed[@]}" --encoder "hf:openai/whisper-$size" --set rounds=1
done

# Supervision for LF-MMI.
selftrain main "${adamw[@]}" --set rounds=1 "${oracle[@]}"
sstream sweep "$out/main" --grid lfmmi.supervision=best_phones
