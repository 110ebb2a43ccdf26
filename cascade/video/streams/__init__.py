"""Reads through FFmpeg: counts a video stream's packets, and decodes it from any keyframe."""
