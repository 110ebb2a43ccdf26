"""Where galleries are kept."""

from cascade.schema import Strict


class Store(Strict):
    pass


class Milvus(Strict):
    pass
