"""When a result says that even its best hit is weak."""

from pydantic import Field

from cascade.common.schema import Strict


class Weak(Strict):
    text: float | None = Field(None, ge=-1, le=1)
    """A search by text alone is `weak` if its first hit's similarity is lower. The default is 0.15 in `lite`.

    Setting it replaces the judgement that `cpu` and `siglip` make themselves.
    """
    source: float | None = Field(None, ge=-1, le=1)
    """The same for a search with a source. No profile sets it."""
