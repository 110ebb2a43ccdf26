"""Brings a gallery into line with folders and bucket prefixes, reading only the files that have changed."""
