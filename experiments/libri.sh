#!/usr/bin/env bash
# The LibriSpeech tables of docs/results.md. DATA has the splits of make_splits.py, and `lang`. A rerun continues.
#     experiments/libri.sh DATA OUT
set -euo pipefail
here=$(dirname "$0") data=$1 out=$2
export OMP_NUM_THREADS=1

without_transcripts() {  # OUT [OPTION...]. Runs in one folder share their features and GMMs.
  sstream selftrain --untranscribed "$data/untranscribed" --dev "$data/dev" --test "$data/test" \
    --lexicon "$data/lang/lexicon.txt" --lm "$data/lang/lm.arpa.gz" --out "$out/$1" "${@:2}"
}
selftrain() { without_transcripts "$@" --transcribed "$data/transcribed"; }
oracle=(--oracle-text "$data/untranscribed.oracle.text")
adamw=(--config "$here/../conf/adamw.yaml")
rescore=(--rescore-lm "$data/lang/lm-large.arpa.gz")
adamw_seed=(optimizer=adamw batch_frames=1200 learning_rate=0.003 augment.band_masks=1 augment.time_masks=0)
adamw_seed=("${adamw_seed[@]/#/--set=train.seed.}" --set=warm_start=false)

# The default recipe, and the faster ones.
selftrain main "${rescore[@]}" "${oracle[@]}" --set oracle=false
zcat "$data/lang/lm-text.txt.gz" >"$out/text.txt"
sstream lm "$out/text.txt" "$out/unigram.arpa" --order 1 --lexicon "$data/lang/lexicon.txt"
python "$here/weak_lm.py" "$out/main" "$out/unigram.arpa"
selftrain main "${rescore[@]}" "${adamw_seed[@]}" --set rounds=1
python "$here/compare_selections.py" "$out/main" --set train.initial.epochs=1
selftrain main "${rescore[@]}" "${adamw[@]}" "${oracle[@]}"
sstream sweep "$out/main" --grid rounds=3
selftrain main "${rescore[@]}" "${adamw[@]}" --set rounds=0 --set train.seed.epochs=64
selftrain fast --config "$here/../conf/fast.yaml"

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
