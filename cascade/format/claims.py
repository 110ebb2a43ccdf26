"""Notes in the store that say "this video is being changed".

A claim keeps unfinished files from being swept. If its writer dies, the claim tells recovery what to clean up.
"""

import os
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from pydantic import Field

from cascade.common.tasks import each
from cascade.format.layout import DamageError, Generation, Record, Stored, Token, digest, new_token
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
    process: int = Field(default_factory=os.getpid)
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
    claims = []
    for key, stored in zip(keys, await each(store.read, keys), strict=True):
        with suppress(DamageError):
            if stored:
                claims.append(Claim.decode(stored.data, key))
    return claims


async def sweep(store: Store, generation: Generation, video_digest: str, ignoring: Claim | None = None) -> int:
    """Deletes a video's folders that neither its record nor a claim names, and counts them.

    The order of the reads matters: a folder is claimed before it exists, and in the record before the claim ends.
    """
    if not (contents := await store.folders(f"{generation.folder}/content/{video_digest}")):
        return 0
    return await _sweep(store, generation, video_digest, contents, await _claimed(store, generation, ignoring))


async def sweep_all(store: Store, generation: Generation, video_digests: Sequence[str]) -> int:
    """Sweeps several videos with one listing of the claims. A video with a damaged record is left alone."""
    contents = await each(store.folders, [f"{generation.folder}/content/{it}" for it in video_digests])
    claimed = await _claimed(store, generation, None)

    async def one(video: tuple[str, list[str]]) -> int:
        with suppress(DamageError):
            return await _sweep(store, generation, *video, claimed)
        return 0

    return sum(await each(one, zip(video_digests, contents, strict=True)))


async def _claimed(store: Store, generation: Generation, ignoring: Claim | None) -> set[str | None]:
    claims = set(await claim_keys(store, generation)) - {ignoring and ignoring.key(generation)}
    batches = await _read(store, [key for key in claims if f"/claims/{_BATCH}." in key])
    return {*(key.rsplit(".", 2)[-2] for key in claims), *(one.content for it in batches for one in it.singles())}


async def _sweep(
    store: Store, generation: Generation, video_digest: str, contents: list[str], claimed: set[str | None]
) -> int:
    stored = await store.read(record_key := generation.record_key_of(video_digest))
    kept = stored and Record.decode(stored.data, record_key).content
    orphans = [content for content in contents if content != kept and content not in claimed]
    for content in orphans:
        await store.delete_folder(f"{generation.folder}/content/{video_digest}/{content}")
    return len(orphans)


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
