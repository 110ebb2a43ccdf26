"""The Qwen models and their back ends."""

from cascade.schema import Strict


class Qwen(Strict):
    pass
