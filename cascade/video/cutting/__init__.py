"""Writes a video, or a part of it, as a new MP4, and reads no more of the original than that takes."""
