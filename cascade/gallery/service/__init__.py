"""Writes records to the store and keeps Milvus in step with them. On Ray this is the `gallery` deployment."""
