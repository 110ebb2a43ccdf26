"""Changes one video of a gallery: adds, removes or re-indexes it, or updates its metadata."""
