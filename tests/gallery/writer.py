"""Adds, replaces and removes videos until it is killed, and prints each change before and after it.

After each add it stores words that name the write, and prints that too.

Arguments: the settings as JSON, the gallery, a seed, and the video files.
"""

import asyncio
import itertools
import json
import random
import sys
from contextlib import suppress
from pathlib import Path

from cascade.engine import Engine
from cascade.errors import NotFoundError
from cascade.format.frame_loader import frame_loader
from cascade.gallery.writing.transcripts import set_transcript
from cascade.settings import Settings
from cascade.transcripts import Cue, Transcript
from tests.support.roles import ColourModels

IDS = ("a", "b", "c", "d")


def words_of(state):
    """Words that name a write and its file."""
    text = f"Spoken in {Path(state['file']).stem} at step {state.get('step', 'none')} only."
    return Transcript(cues=[Cue(start=0.25, end=0.75, text=text)])


async def main(values, gallery, seed, *files):
    settings = Settings(**json.loads(values))

    async def write(engine, video):
        chance = random.Random(f"{seed}{video}")
        for step in itertools.count():
            file = chance.choice([*files, None])
            state = file and {"file": file, "step": f"{seed}.{step}"}
            print(json.dumps(["begun", video, state]), flush=True)
            if state:
                await engine.add(file, video, gallery=gallery, metadata=state, replace=True, copy=step % 2 == 0)
            else:
                with suppress(NotFoundError):
                    await engine.remove(video, gallery=gallery)
            print(json.dumps(["done", video, state]), flush=True)
            if state:
                await set_transcript(await engine.dependencies(gallery), gallery, video, words_of(state))
                print(json.dumps(["told", video, state]), flush=True)

    async with Engine.open(settings, ColourModels(frame_loader(settings))) as engine:
        await asyncio.gather(*(write(engine, video) for video in IDS))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
