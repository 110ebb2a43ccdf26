"""Reads tables as people save them, and matches their rows to videos."""
