"""What each kind of job does: import, re-index, repair and drop."""
