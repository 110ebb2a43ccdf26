"""Hands picks over: as video files, as a contact sheet, and as a timeline for an editing program."""
