"""Finds the user's video files and their sidecars, in folders and buckets, and links to them."""
