"""The commands that measure searches: `eval`, `replay` and `tune`."""
