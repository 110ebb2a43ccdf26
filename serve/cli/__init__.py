"""The `covrage` command, with a module for each of its commands."""
