"""The Ray Serve deployments, and what carries calls between them."""

APP = "covrage"
"""The application's name in Ray Serve."""
