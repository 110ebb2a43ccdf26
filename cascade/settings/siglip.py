"""The checkpoint of the cpu and siglip profiles."""

from pydantic import Field

from cascade.common.schema import Strict


class Siglip(Strict):
    model: str = Field("google/siglip2-base-patch16-224", min_length=1)
    """A SigLIP, SigLIP 2 or CLIP checkpoint: a name on the Hugging Face Hub, or a folder. A gallery remembers it.

    `cpu` takes only the default, or a folder that holds a copy of it.
    """
