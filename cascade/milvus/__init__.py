"""Talks to Milvus: the connection, collections, rows, filters and searches. `gallery/service/` is its only user."""
