"""A released path. Charts name it, so that they work with the images of every release."""

from serve.calls.backpressure import proxy_middleware

__all__ = ["proxy_middleware"]
