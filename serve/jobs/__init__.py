"""Fetching within the allow-list, and bulk ingestion on top of it."""

from serve.fetching.fetcher import Fetcher, Importer
from serve.jobs.import_run import Ingest, Means
from serve.jobs.import_store import Item, Ledger
from serve.jobs.imports import Imports

__all__ = ["Fetcher", "Importer", "Imports", "Ingest", "Item", "Ledger", "Means"]
