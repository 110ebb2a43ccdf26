"""Work that goes on in the background, and survives a restart."""
