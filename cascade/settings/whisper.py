"""The model that hears speech."""

from pydantic import Field

from cascade.common.schema import Strict


class Whisper(Strict):
    model: str = Field("openai/whisper-small", min_length=1)
    """A Whisper checkpoint in transformers' format: a name on the Hugging Face Hub, or a folder."""
    language: str | None = Field(None, pattern="^[a-z]{2,3}$")
    """The code of the language that is spoken, such as `de`, also for a server. By default the model finds it."""
