"""All that touches Milvus. The rest of the library goes through `gateway.py`."""
