"""Replays recorded answers under other thresholds, and chooses among them."""
