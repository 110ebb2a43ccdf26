"""Decoding, and how long videos become clips."""

from cascade.schema import Strict


class Decoding(Strict):
    pass


class Splitting(Strict):
    pass
