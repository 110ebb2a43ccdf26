"""Small roles that look only at colour, for tests that need pixels to matter but no real model."""

import numpy as np

from cascade.roles import Embedding, Models, Space
from tests.support.speech import ScriptedTranscriber

COLOURS = {
    "red": (220, 30, 30),
    "green": (30, 180, 30),
    "blue": (30, 30, 220),
    "yellow": (230, 220, 30),
    "purple": (140, 30, 160),
    "orange": (240, 140, 20),
    "white": (245, 245, 245),
    "black": (10, 10, 10),
}
_PALETTE = np.array(list(COLOURS.values()), np.float32)


def _unit(vector):
    return (vector / np.linalg.norm(vector)).astype(np.float32)


def _seen(images):
    pixels = images[:, ::8, ::8].reshape(-1, 1, 3).astype(np.float32)
    return _unit(np.exp(-np.linalg.norm(pixels - _PALETTE, axis=-1) / 60).mean(axis=0))


def _named(text):
    return _unit(np.array([name in text.lower() for name in COLOURS], np.float32) + 0.01)


class ColourModel:
    """Every role. `calls` lists the methods called; one named in `failing` raises that error."""

    def __init__(self, loader, name="colours"):
        self.loader, self.name = loader, name
        self.calls, self.failing = [], {}
        self.ear = ScriptedTranscriber()

    async def space(self):
        return Space(len(COLOURS), {"model": self.name})

    async def probe(self, images):
        self._called("probe")
        return np.stack([_seen(image[None]) for image in images])

    async def embed_clip(self, clip):
        self._called("embed_clip")
        return Embedding(await self._look(clip))

    async def embed_query(self, source, text):
        self._called("embed_query")
        return _unit((0.5 * await self._look(source) if source else 0) + (_named(text) if text else 0))

    async def score(self, text, source, candidates):
        self._called("score")
        return [min(1.0, float(await self._look(candidate) @ _named(text))) for candidate in candidates]

    async def describe(self, source, edit):
        self._called("describe")
        await self._look(source)
        return f"A clip that is {edit}"

    async def verify(self, source, edit, candidate):
        self._called("verify")
        return "yes" if list(COLOURS)[int(np.argmax(await self._look(candidate)))] in edit.lower() else "no"

    async def transcribe(self, sound):
        return await self.ear.transcribe(sound)

    async def check_health(self):
        self._called("check_health")

    async def close(self):
        pass

    async def _look(self, footage):
        return _seen((await self.loader.frames(footage)).images)

    def _called(self, method):
        self.calls.append(method)
        if method in self.failing:
            raise self.failing[method]


class ColourModels:
    """A `ModelSource` with every role, whatever the profile."""

    def __init__(self, loader, name="colours"):
        self.model = ColourModel(loader, name)

    async def embedder(self):
        return self.model

    async def transcriber(self):
        return self.model

    async def for_policy(self, policy, has_source):
        return Models(self.model, self.model, self.model, self.model)

    async def close(self):
        pass


def identity(settings):
    """With the names below, this module is also a `Family`."""
    return {"model": "colours"}


async def load_embedder(settings, loader):
    return ColourModel(loader)


load_reranker = load_generator = load_transcriber = load_embedder
