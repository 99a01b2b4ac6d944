#!/usr/bin/env bash
# The AN4 method tables of docs/results.md. DATA is what make_splits.py wrote. A rerun continues.
#     experiments/an4.sh DATA OUT
set -euo pipefail
here=$(dirname "$0") data=$1 out=$2
export OMP_NUM_THREADS=1  # the number of threads changes rounding, and so each run's luck

selftrain() {
  sstream selftrain --transcribed "$1/transcribed" --untranscribed "$data/untranscribed" --dev "$1/dev" --test "$1/test" \
    --lexicon "$data/lang/lexicon.txt" --lm "$data/lang/lm.arpa" --config "$here/../conf/an4.yaml" \
    --set sequence.criterion=none "${@:2}"
}
sweep() { sstream sweep "$@" --grid seed=0,1,2; }

selftrain "$data" --oracle-text "$data/untranscribed.oracle.text" --out "$out/methods"
sweep "$out/methods" --rows "$here/an4_grid.yaml"
sweep "$out/methods" --rows "$here/an4_methods.yaml"
sweep "$out/methods" --rows "$here/an4_seeds.yaml" --grid rounds=0

for split in transcribed dev test; do
  [ -f "$out/padded/$split/wav.scp" ] || python "$here/add_silence.py" "$data/$split" "$out/padded/$split" 1.5
done
selftrain "$out/padded" --set rounds=0 --out "$out/silence"
sweep "$out/silence" --grid criterion.kind=frame,state,phone
