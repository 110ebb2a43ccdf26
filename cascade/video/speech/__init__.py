"""Finds the speech in a video's sound tracks, so that a model hears nothing else."""
