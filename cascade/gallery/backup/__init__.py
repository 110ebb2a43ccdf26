"""Backups: a second store that follows the first, and in which every video is whole at every moment."""
