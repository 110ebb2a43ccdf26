"""Faults done to the real local service under bounded load. They use the tests' servers, so they need a checkout."""
