"""Work that goes on in the background, and survives a restart: imports."""

from serve.fetching.fetcher import Fetcher
from serve.jobs.import_run import Ingest, Means
from serve.jobs.import_store import Item, Ledger
from serve.jobs.importer import Importer
from serve.jobs.imports import Imports

__all__ = ["Importer", "Imports", "Ingest", "Item", "Ledger", "Means"]
