"""Drills of installing covrage, and of upgrading from the first release."""
