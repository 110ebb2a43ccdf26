"""Checks that a transcriber hears a known sentence, which Piper's LJSpeech voice has spoken into speech.opus."""

from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

import numpy as np

from cascade.models.checking import Checks
from cascade.settings.profiles import Role
from cascade.video.speech.utterances import RATE, Sound

SENTENCE = "The red boat leaves the harbour at dawn."
# Letters are compared, since a small model that works still mishears some of the words.
_LEAST_LIKENESS = 0.6


def spoken_sentence() -> Sound:
    import av

    resampler = av.AudioResampler("s16", "mono", RATE)
    with av.open(str(Path(__file__).with_name("speech.opus"))) as file:
        parts = [part.to_ndarray()[0] for frame in file.decode(audio=0) for part in resampler.resample(frame)]
    sound: Sound = np.concatenate(parts).astype(np.int16)
    return sound


class HearingChecks(Checks):
    advice = "Check whisper.model and whisper.language; then delete the weights and fetch them again."

    async def when_loaded(self, role: Role, model: Any) -> None:
        with self.report.checking("transcriber hears a sentence", self.advice) as check:
            text = "".join(word.text for word in (await model.transcribe(spoken_sentence())).words).strip()
            likeness = SequenceMatcher(None, SENTENCE.lower(), text.lower()).ratio()
            is_right, detail = likeness >= _LEAST_LIKENESS, f'it heard "{text}" for "{SENTENCE}"'
            # The sentence is English, and a model that was told another language may translate it.
            (check.expect if self.settings.whisper.language in (None, "en") else check.warn_unless)(is_right, detail)


class ServerHearingChecks(HearingChecks):
    runs_on = "as a client of its server"
    advice = "Check remote.transcriber. Its server must answer /audio/transcriptions with `verbose_json`."
