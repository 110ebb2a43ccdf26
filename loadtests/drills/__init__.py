"""The released path of the drills, which are in tests/drills."""
