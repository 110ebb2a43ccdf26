"""Fetching within the allow-list, and bulk ingestion on top of it."""

from serve.imports.fetcher import Fetcher, Importer
from serve.imports.jobs import Imports
from serve.imports.ledger import Item, Ledger
from serve.imports.run import Ingest, Means

__all__ = ["Fetcher", "Importer", "Imports", "Ingest", "Item", "Ledger", "Means"]
