"""What fits any chat model, wherever it runs: the prompts, the turns, and how a reply becomes a score."""
