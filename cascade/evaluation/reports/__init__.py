"""Shows the figures: in the terminal, as JSON, as plots and as a page."""
