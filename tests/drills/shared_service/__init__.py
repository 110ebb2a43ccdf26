"""Drills that run one after another on the same service."""
