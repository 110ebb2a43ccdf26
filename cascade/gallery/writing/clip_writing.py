"""Writes a video's folder in the store: each clip's frame packs, thumbnail and features, and the vectors."""

import asyncio
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from cascade.common.tasks import each
from cascade.common.vectors import unit
from cascade.errors import ModelError, StorageError
from cascade.footage import Footage, Probing
from cascade.format.claims import Claim, release, write_claim
from cascade.format.layout import Generation, Recipe, Record, features_key, pack_key, thumbnail_key
from cascade.format.video_files import StoredFile, clip_files, vectors_file
from cascade.gallery.dependencies import Dependencies
from cascade.roles import CONTEXT, ContextEmbedder, Embedding, Neighbour, Vector
from cascade.storage.store import Store
from cascade.video import Sample, Scan
from cascade.video.cutting.kept_scans import is_worth_keeping, pack_scan
from cascade.video.shots.clips import Span

# One clip is decoded while another is embedded.
_CLIPS_AT_ONCE = 3
_STILL_PROBES = 15

_to_release: WeakKeyDictionary[Store, list[tuple[Generation, Claim]]] = WeakKeyDictionary()


@asynccontextmanager
async def claimed(store: Store, generation: Generation, record: Record) -> AsyncIterator[Claim]:
    """Protects a record's folder while it is written. Afterwards it is deleted, unless the record was stored."""
    claim = Claim(video=record.id, content=record.content)
    with claim.held():
        try:
            await write_claim(store, generation, claim)
            yield claim
        finally:
            ending = [(generation, claim)] if claim.is_held else []
            await asyncio.shield(_release(store, ending))


async def _release(store: Store, ending: list[tuple[Generation, Claim]]) -> None:
    """Releases claims. After an outage the next write tries again, as only this process may end its own claims."""
    waiting = _to_release.pop(store, []) + ending
    try:
        while waiting:
            await release(store, *waiting[-1])
            waiting.pop()
    except StorageError:
        _to_release.setdefault(store, []).extend(waiting)


async def clips_of(deps: Dependencies, generation: Generation, scan: Scan) -> list[tuple[float, float]]:
    recipe = generation.recipe
    return await deps.decoder.split(
        scan, recipe.splitting, at_shots=bool(recipe.at_shots), short_videos=recipe.short_videos
    )


def recording_date(scan: Scan) -> str | None:
    return scan.recorded.replace(tzinfo=None).isoformat(timespec="seconds") if scan.recorded else None


async def write_from_file(
    deps: Dependencies, generation: Generation, record: Record, scan: Scan
) -> tuple[Record, Vector]:
    frames, embedder = generation.recipe.frames, await deps.models.embedder()

    def sample(number: int) -> Awaitable[Sample]:
        start, end = record.clips[number]
        return deps.decoder.sample(scan, start, end, frames.views, _probing(generation.recipe, end - start), embedder)

    await keep_scan(deps.store, generation, record, scan)
    return await write_clips(deps, generation, record, sample)


async def keep_scan(store: Store, generation: Generation, record: Record, scan: Scan) -> None:
    if is_worth_keeping(record.duration):
        await store.put(generation.scan_key(record), await asyncio.to_thread(pack_scan, scan))


def _probing(recipe: Recipe, seconds: float) -> Probing:
    """Thins out the probes of a very long clip. Only a still picture makes one, and hours of that need few probes."""
    lengths, probing = recipe.splitting, recipe.frames.probe
    if lengths.keeps_whole(seconds) or seconds <= 2 * lengths.clip_seconds:
        return probing
    return probing.model_copy(update={"rates": (), "long_rate": min(probing.long_rate, _STILL_PROBES / seconds)})


async def write_clips(
    deps: Dependencies, generation: Generation, record: Record, sample_of: Callable[[int], Awaitable[Sample]]
) -> tuple[Record, Vector]:
    """Embeds and stores every clip. Returns the record, with its checksums and any warnings, and its vectors."""
    warnings, checksums = dict.fromkeys(record.warnings), Counter[str]()

    async def put(file: StoredFile, data: bytes) -> None:
        checksums[file.kind] += file.checksum(data)
        await deps.store.put(file.key, data)

    async def write(number: int) -> Embedding:
        sample = await sample_of(number)
        warnings.update(dict.fromkeys(sample.warnings))
        key, files = generation.clip_key(record.id, record.content, number), clip_files(generation, record, number)
        embedding = await _embed(deps, generation, record.clip(number).id, key, sample)
        objects = {pack_key(key, view): sample.packs[view.pack] for view in generation.recipe.frames.views}
        objects[thumbnail_key(key)] = sample.thumbnail
        await each(lambda name: put(files[name], objects[name]), objects, len(objects))
        return embedding

    async def finish(number: int) -> Vector:
        embedding = embeddings[number]
        if neighbours := _neighbours(generation.recipe, record.clips, embeddings, number):
            embedding = await cast(ContextEmbedder, await deps.models.embedder()).add_context(embedding, neighbours)
        if embedding.features is not None:
            key = generation.clip_key(record.id, record.content, number)
            await put(clip_files(generation, record, number)[features_key(key)], embedding.features)
        return unit(embedding.vector)

    await deps.record_store.keep_spare(generation)
    embeddings = await each(write, range(len(record.clips)), _CLIPS_AT_ONCE)
    vectors = np.stack(await each(finish, range(len(record.clips)), _CLIPS_AT_ONCE))
    await put(vectors_file(generation, record), vectors.astype("<f4").tobytes())
    written = {"warnings": list(warnings), "checksums": dict(checksums), "damaged": False}
    return record.model_copy(update=written), vectors


def _neighbours(recipe: Recipe, clips: Sequence[Span], embeddings: Sequence[Embedding], number: int) -> list[Neighbour]:
    reach = recipe.model.get(CONTEXT)
    if not isinstance(reach, int | float):
        return []
    start, end = clips[number]
    first = bisect_right(clips, start - reach, key=lambda clip: clip[1])
    stop = bisect_left(clips, end + reach, key=lambda clip: clip[0])
    others = (other for other in range(first, stop) if other != number)
    return [Neighbour(embeddings[other].vector, clips[other][1] - clips[other][0]) for other in others]


async def _embed(deps: Dependencies, generation: Generation, clip: str, key: str, sample: Sample) -> Embedding:
    view = generation.recipe.frames.embed
    embedding = await (await deps.models.embedder()).embed_clip(Footage(clip, key, view, sample.packs[view.pack]))
    vector = unit(embedding.vector)
    if vector.shape != (generation.recipe.dimension,):
        raise ModelError(f"the embedder gave a vector of shape {vector.shape}, not {generation.recipe.dimension} long")
    return embedding
