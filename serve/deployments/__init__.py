"""The Ray Serve deployments, a module for each, and the plan that sizes them."""

APP = "covrage"
"""The application's name in Ray Serve."""
