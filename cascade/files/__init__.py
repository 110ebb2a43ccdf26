"""What users hand over: folders of videos, tables and metadata files."""
