#!/usr/bin/env bash
# The AN4 tables of docs/results.md. DATA is what make_splits.py wrote. A rerun continues.
# Each OPTION is given to every `selftrain`, and SEEDS are the random seeds to average over.
#     [SEEDS=0,1,2] experiments/an4.sh DATA OUT [OPTION...]
set -euo pipefail
here=$(dirname "$0") data=$1 out=$2 options=("${@:3}")
conf=$here/../conf
export OMP_NUM_THREADS=1  # the number of threads changes rounding, and so each run's luck

selftrain() {  # SPLITS OUT [OPTION...]
  sstream selftrain --transcribed "$1/transcribed" --untranscribed "$data/untranscribed" --dev "$1/dev" --test "$1/test" \
    --lexicon "$data/lang/lexicon.txt" --lm "$data/lang/lm.arpa" --out "$out/$2" "${@:3}" "${options[@]}"
}
sweep() { sstream sweep "$out/$1" "${@:2}" --grid "seed=${SEEDS:-0,1,2}"; }
oracle=(--oracle-text "$data/untranscribed.oracle.text")

# The default recipe.
selftrain "$data" default
sweep default --grid rounds=1,2
selftrain "$data" default --set rounds=0 --set train.seed.epochs=100

# Frame-level methods, and the seed system.
selftrain "$data" methods --config "$conf/an4.yaml" --set sequence.criterion=none "${oracle[@]}"
sweep methods --rows "$here/an4_grid.yaml"
sweep methods --rows "$here/an4_methods.yaml"
sweep methods --rows "$here/an4_seeds.yaml" --grid rounds=0
python "$here/gmm_wer.py" "$out/methods"
selftrain "$data" thesis --config "$conf/thesis.yaml"

# Added silence.
for split in transcribed dev test; do
  [ -f "$out/padded/$split/wav.scp" ] || python "$here/add_silence.py" "$data/$split" "$out/padded/$split" 1.5
done
selftrain "$out/padded" silence --config "$conf/an4.yaml" --set sequence.criterion=none --set rounds=0
sweep silence --grid criterion.kind=frame,state,phone

# Sequence training.
sweep methods --rows "$here/an4_criteria.yaml" --grid rounds=0 --grid sequence.always_keep=true
selftrain "$data" lfmmi --config "$conf/lfmmi.yaml" "${oracle[@]}"
sweep lfmmi --grid oracle=true
sstream sweep "$out/lfmmi" --rows "$here/an4_lfmmi.yaml" --grid rounds=1 --grid selection.transcribed_repeats=1 \
  --grid train.initial.epochs=null
