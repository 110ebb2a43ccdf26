"""The commands that fill, list and maintain galleries."""
