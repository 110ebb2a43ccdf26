"""The Ray Serve deployments."""

from cascade.schema import Strict


class Service(Strict):
    pass
