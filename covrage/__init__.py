"""Composed video search."""
