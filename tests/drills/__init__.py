"""Faults done to the real local service under bounded load, and tests of the checks that they make."""
