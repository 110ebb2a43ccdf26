"""Checks for the faults of a dual encoder that raise no error."""

from typing import Any

import numpy as np

from cascade.models.checking import Checks
from cascade.models.checking.samples import CAPTIONS
from cascade.roles import Embedder
from cascade.settings.profiles import Role

TRANSLATIONS = {
    "French": ("un chat tigré", "une tasse de café", "une fusée sur son pas de tir"),
    "Russian": ("полосатый кот", "чашка кофе", "ракета на стартовой площадке"),
}
# The English checkpoints know 32,000 to 50,000 tokens, and the multilingual ones 250,000 or more.
MANY_LANGUAGES = 200_000
_ADVICE = "The tokenizer's files may not be this checkpoint's own. Delete the checkpoint and fetch it again."


class LanguageChecks(Checks):
    """The checks of a multilingual embedder."""

    runs_on = "on the CPU"

    async def when_loaded(self, role: Role, model: Any) -> None:
        if role == "embedder" and self.reads_many_languages(model):
            await self._check_languages(model)
        await super().when_loaded(role, model)

    def reads_many_languages(self, embedder: Any) -> bool:
        return True

    async def _check_languages(self, embedder: Embedder) -> None:
        with self.report.checking("embedder reads other languages", _ADVICE) as check:
            footage = self.samples.footage(self.settings.frames.embed)
            clips = np.stack([(await embedder.embed_clip(clip)).vector for clip in footage])
            for captions in TRANSLATIONS.values():
                for place, caption in enumerate(captions):
                    found = (clips @ await embedder.embed_query(None, caption)).argmax()
                    check.expect(found == place, f'"{caption}" finds {list(CAPTIONS.values())[found]}')
            check.detail = " and ".join(TRANSLATIONS)


class SiglipChecks(LanguageChecks):
    """The checks of any dual encoder that transformers loads."""

    async def when_loaded(self, role: Role, model: Any) -> None:
        tokenizer = model.towers.tokenizer
        with self.report.checking("text is laid out as in training", _ADVICE) as check:
            caption = CAPTIONS["rocket"]
            given = model.towers.tokens(caption)["input_ids"][0].tolist()
            own = tokenizer(caption)["input_ids"]
            check.expect(given[: len(own)] == own, "the padding comes before the text")
            check.expect(own[-1] == tokenizer.eos_token_id, "the text has no end token")
            check.expect(tokenizer.unk_token_id not in own[:-1], f'a word of "{caption}" is unknown')
            check.detail = f"{len(own)} tokens, padded to {len(given)}"
        await super().when_loaded(role, model)

    def reads_many_languages(self, embedder: Any) -> bool:
        return len(embedder.towers.tokenizer) >= MANY_LANGUAGES
