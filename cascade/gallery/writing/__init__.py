"""Changes one video of a gallery: adds, copies, relabels or removes it, or carries it into a new generation."""
