"""Reads what is said from subtitle files and from a video's text tracks, with no markup and no rolling repeats."""
