#!/bin/bash
# PE for every event, shared among the jobs of an array:  sbatch pe.sbatch DIR
# Afterwards run `fastsiren pe DIR` once more, to gather the results.
#SBATCH --job-name=fastsiren-pe
#SBATCH --array=0-99
#SBATCH --ntasks=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -e

# Your site: load modules here. `fastsiren submit` fills in this block.
python=python

# Each job takes its own share of the events, and is requeued near the time limit.
exec "$python" -Pm fastsiren.hpc.requeue "$python" -Pm fastsiren pe "$@"
