"""Who may call the HTTP API, and what it may fetch."""

from cascade.schema import Strict


class Api(Strict):
    pass
