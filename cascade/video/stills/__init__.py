"""Photos and other pictures: what FFmpeg misreads or ignores in them is read through Pillow."""
