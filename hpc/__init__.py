"""Pools, launch checks, resumable tasks and Slurm submission. Knows no physics."""
