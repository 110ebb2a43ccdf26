"""Matches words with what is said: folding, phrases, and the windows of a transcript that are looked up."""
