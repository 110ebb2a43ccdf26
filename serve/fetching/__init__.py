"""Reads the URLs, buckets and server folders that callers name, within the allow-list."""
