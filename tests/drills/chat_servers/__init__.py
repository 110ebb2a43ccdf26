"""Drills of real chat servers with real weights."""
