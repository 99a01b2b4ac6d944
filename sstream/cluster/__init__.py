"""Runs a job over a corpus's shards on Ray actors."""
