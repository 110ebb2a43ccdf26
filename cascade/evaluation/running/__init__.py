"""Runs annotated queries through the cascade, and records the answers."""
