"""The models of the lite profile."""

from cascade.schema import Strict


class Lite(Strict):
    pass
