#!/usr/bin/env bash
# Run an sstream command on a Ray cluster made of this job's nodes. With sstream's environment active:
#     sbatch --nodes 8 jobs/slurm.sh decode models/final corpora/calls --layer decoded
# For GPUs, add --gpus-per-node 1 or more to sbatch. Ray finds those that Slurm gives to each node.
#SBATCH --job-name=sstream
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=1536M
#SBATCH --no-kill
set -euo pipefail

head=$(hostname --ip-address | awk '{print $1}')
port=$((20000 + SLURM_JOB_ID % 10000))
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN
export RAY_worker_niceness=0  # Otherwise the actors yield the processor to any other process.

# Slurm ends all of these with the job.
ray start --head --node-ip-address="$head" --port="$port" --num-cpus="$((SLURM_CPUS_PER_TASK - 1))" \
  --include-dashboard=false --disable-usage-stats
if ((SLURM_JOB_NUM_NODES > 1)); then
  others=$((SLURM_JOB_NUM_NODES - 1))
  srun --nodes="$others" --ntasks="$others" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    --exclude="$SLURMD_NODENAME" --no-kill --kill-on-bad-exit=0 \
    ray start --address="$head:$port" --num-cpus="$SLURM_CPUS_PER_TASK" --block &
fi

sstream "$@" --ray-address="$head:$port"
