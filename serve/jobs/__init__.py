"""Work that goes on in the background, and survives a restart: imports."""

from serve.jobs.import_run import Ingest, Means
from serve.jobs.import_store import ImportStore, Item
from serve.jobs.importer import Importer
from serve.jobs.imports import Imports

__all__ = ["ImportStore", "Importer", "Imports", "Ingest", "Item", "Means"]
