"""The processes that decode, and the pool that starts and ends them."""
