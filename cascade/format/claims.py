"""Notes in the store that say "this video is being changed".

A claim keeps unfinished files from being swept. If its writer dies, the claim tells recovery what to clean up.
"""

import os
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import compress
from pathlib import Path

import psutil
from pydantic import Field

from cascade.common.tasks import each
from cascade.format.layout import DamageError, Generation, Stored, Token, digest, new_token
from cascade.format.record_store import decode_record
from cascade.format.video_files import finished_contents, missing_kinds
from cascade.storage.store import Store

_BATCH = "batch"
_held: set[str] = set()


def _machine() -> str:
    """Identifies this host and PID namespace. The host name alone would not do, as containers can share one."""
    namespace = ""
    with suppress(OSError):
        namespace = str(Path("/proc/self/ns/pid").readlink())
    return f"{socket.gethostname()} {namespace}"


class Holder(Stored):
    """Identifies the process that is doing some work, so that others can tell when it has been abandoned."""

    token: Token = Field(default_factory=new_token)
    machine: str = Field(default_factory=_machine)
    process: int = Field(default_factory=os.getpid, ge=0, lt=2**31)
    time: float = Field(default_factory=time.time)

    @property
    def is_held(self) -> bool:
        return self.token in _held

    def let_go(self) -> None:
        _held.discard(self.token)

    @contextmanager
    def held(self) -> Iterator[None]:
        _held.add(self.token)
        try:
            yield
        finally:
            self.let_go()

    def abandoned(self, after_seconds: float) -> bool:
        if self.machine == _machine():
            if self.process == os.getpid():
                return not self.is_held
            if not self._process_lives():
                return True
        return time.time() - self.time > after_seconds

    def _process_lives(self) -> bool:
        try:
            process = psutil.Process(self.process)
            # A process that started after the claim has only reused the id. Start times are coarse, hence the slack.
            return process.status() != psutil.STATUS_ZOMBIE and process.create_time() < self.time + 5
        except psutil.Error as error:
            return not isinstance(error, psutil.NoSuchProcess)


class Claim(Holder):
    video: str
    content: Token | None = None
    """The content folder that the claim protects from being swept."""
    others: list[tuple[str, Token | None]] = []
    """In the claim of a batch, the further videos and their folders."""

    @classmethod
    def of_all(cls, folders: Sequence[tuple[str, str | None]]) -> "Claim":
        (video, content), *others = folders
        return cls(video=video, content=content, others=others)

    def key(self, generation: Generation) -> str:
        name = f"{_BATCH}.none" if self.others else f"{digest(self.video)}.{self.content or 'none'}"
        return f"{generation.folder}/claims/{name}.{self.token}"

    def singles(self) -> list["Claim"]:
        """Splits the claim into one claim for each video, all with the same writer."""
        videos = [(self.video, self.content), *self.others]
        return [self.model_copy(update={"video": video, "content": content, "others": []}) for video, content in videos]


async def write_claim(store: Store, generation: Generation, claim: Claim) -> None:
    await store.swap(claim.key(generation), claim.encode(), None)


async def claim_keys(store: Store, generation: Generation) -> list[str]:
    return await store.keys(f"{generation.folder}/claims")


async def read_claims(store: Store, generation: Generation) -> list[Claim]:
    return await _read(store, await claim_keys(store, generation))


async def read_others_claims(store: Store, generation: Generation) -> list[Claim]:
    """Reads the claims that this process does not hold. Its own are skipped by the token in their keys."""
    return await _read(store, [key for key in await claim_keys(store, generation) if key.split(".")[-1] not in _held])


async def _read(store: Store, keys: list[str]) -> list[Claim]:
    found = zip(keys, await each(store.read, keys), strict=True)
    return [claim for key, stored in found if stored and (claim := _decoded(stored.data, key))]


def _decoded(data: bytes, key: str) -> Claim | None:
    with suppress(DamageError):
        if key.endswith(f".{(claim := Claim.decode(data, key)).token}"):
            return claim
    return None


async def delete_damaged_claims(store: Store, generation: Generation) -> list[str]:
    """Deletes the claims that cannot be read, which recovery would never end, and returns their keys."""
    keys = await claim_keys(store, generation)
    found = zip(keys, await each(store.read, keys), strict=True)
    damaged = [key for key, stored in found if stored and not _decoded(stored.data, key)]
    await each(store.delete, damaged)
    return damaged


async def claimed_digests(store: Store, generation: Generation) -> set[str]:
    return {digest(one.video) for claim in await read_claims(store, generation) for one in claim.singles()}


async def lost_records(store: Store, generation: Generation, video_digests: Sequence[str]) -> list[str]:
    """Returns the videos among these that have a finished folder, but neither a record nor a write under way."""

    async def without_records(suspects: Sequence[str]) -> list[str]:
        async def is_lost(video_digest: str) -> bool:
            keys = await store.keys(f"{generation.folder}/content/{video_digest}")
            return bool(finished_contents(keys)) and not await store.read(generation.record_key_of(video_digest))

        return list(compress(suspects, await each(is_lost, suspects)))

    if not (suspects := await without_records(video_digests)):
        return []
    # The suspects are looked at again, since a write may have ended before the claims were read.
    return await without_records(sorted(set(suspects) - await claimed_digests(store, generation)))


async def sweep(store: Store, generation: Generation, video_digest: str, ignoring: Claim | None = None) -> int:
    """Deletes a video's folders and files of words that neither its record nor a claim names, and counts them.

    The order of the reads matters: a folder is claimed before it exists, and in the record before the claim ends.
    """
    if not (contents := await store.folders(folder := f"{generation.folder}/content/{video_digest}")):
        return 0
    words = {content: await store.keys(f"{folder}/{content}/words") for content in contents}
    claimed = await _claimed(store, generation, ignoring)
    folders, _ = await _sweep(store, generation, video_digest, contents, claimed, expects_record=False)
    unclaimed = {content: keys for content, keys in words.items() if keys and content not in claimed}
    return folders + await _sweep_words(store, generation, video_digest, unclaimed)


async def _sweep_words(store: Store, generation: Generation, video_digest: str, files: dict[str, list[str]]) -> int:
    """Deletes the files of words that the record has replaced. `files` has the keys in each content folder."""
    if not files or not (stored := await store.read(record_key := generation.record_key_of(video_digest))):
        return 0
    record = decode_record(stored.data, record_key)
    past = files.get(record.content, [])
    if record.words:
        current = generation.words_key(record)
        # If the current file is missing, an earlier one may be the only copy.
        past = [key for key in past if key != current] if current in past else []
    await each(store.delete, past)
    return len(past)


async def sweep_all(
    store: Store, generation: Generation, video_digests: Sequence[str], *, expects_records: bool
) -> tuple[int, list[str]]:
    """Sweeps several videos with one listing of the claims. A video with a damaged record is left alone.

    With `expects_records`, so is a finished folder with no record. Returns the count, and the videos with folders kept.
    """
    contents = await each(store.folders, [f"{generation.folder}/content/{it}" for it in video_digests])
    claimed = await _claimed(store, generation, None)

    async def one(video: tuple[str, list[str]]) -> tuple[int, int]:
        with suppress(DamageError):
            return await _sweep(store, generation, *video, claimed, expects_record=expects_records)
        return 0, 0

    swept = await each(one, zip(video_digests, contents, strict=True))
    return sum(deleted for deleted, _ in swept), list(compress(video_digests, (kept for _, kept in swept)))


async def _claimed(store: Store, generation: Generation, ignoring: Claim | None) -> set[str | None]:
    claims = set(await claim_keys(store, generation)) - {ignoring and ignoring.key(generation)}
    batches = await _read(store, [key for key in claims if f"/claims/{_BATCH}." in key])
    in_keys = (key.rpartition(".")[0].rpartition(".")[2] for key in claims)
    return {*in_keys, *(one.content for it in batches for one in it.singles())}


async def _sweep(
    store: Store,
    generation: Generation,
    video_digest: str,
    contents: list[str],
    claimed: set[str | None],
    *,
    expects_record: bool,
) -> tuple[int, int]:
    """Returns the numbers of orphans that were deleted, and that were kept as they may be the video's only copy."""
    folder, record_key = f"{generation.folder}/content/{video_digest}", generation.record_key_of(video_digest)
    while True:
        stored, kept = await store.read(record_key), set[str]()
        record = stored and decode_record(stored.data, record_key)
        orphans = {content for content in contents if content != (record and record.content)} - claimed
        if not orphans or not (record or expects_record):
            break
        keys = set(await store.keys(folder))
        if record and not record.damaged and not missing_kinds(generation, record, keys):
            break
        kept = orphans & finished_contents(keys)
        # The record's files also vanish when another writer replaces the video.
        if await store.read(record_key) == stored:
            break
    for content in orphans - kept:
        await store.delete_folder(f"{folder}/{content}")
    return len(orphans - kept), len(kept)


async def release(store: Store, generation: Generation, claim: Claim, claims_to_release: Sequence[Claim] = ()) -> None:
    """Sweeps a claim's videos and then deletes it, so that after a kill in between, recovery sweeps again.

    `claims_to_release` are deleted too. They are writers' claims for new videos, which leave nothing to sweep.
    """
    stored = {(single.video, single.content) for single in claims_to_release}
    videos = {single.video for single in claim.singles() if (single.video, single.content) not in stored}

    async def sweep_one(video: str) -> None:
        # Sweeping needs the record, so a video with a damaged record keeps its folders until it is removed.
        with suppress(DamageError):
            await sweep(store, generation, digest(video), ignoring=claim)

    await each(sweep_one, videos)
    await store.delete_all([ended.key(generation) for ended in (*claims_to_release, claim)])
