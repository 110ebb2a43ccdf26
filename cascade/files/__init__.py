"""Finds the user's video files, in folders and buckets, and links to them."""
