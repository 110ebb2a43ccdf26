"""Hands hits over: as files, as a picture of them all, and as a timeline for an editing program."""
