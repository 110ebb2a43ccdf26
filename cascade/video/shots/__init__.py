"""How a long video becomes clips: where its shots change, where its picture stands still, and windows."""
