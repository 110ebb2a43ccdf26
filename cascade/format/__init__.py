"""What a gallery stores, and how it is named, read and written."""
