"""The object store: its protocol, a folder and a bucket."""
