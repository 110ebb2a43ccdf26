"""What is done to a gallery: add, search, browse and re-index."""
