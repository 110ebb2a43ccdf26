"""Measures the cascade on annotated queries, and tunes its gates."""
