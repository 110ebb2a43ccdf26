"""Finds what is missing or damaged in the store, and makes it anew. The repair job calls these steps."""
