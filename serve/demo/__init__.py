"""The demo: a small gallery made on the spot, a few queries, and a picture of their results."""
