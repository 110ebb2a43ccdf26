"""Reads annotations, and finds the videos that they name."""
