"""A video's transcripts as one file of JSON lines: a line that describes them all, and then a line for each cue.

The file never changes. New words are written under a new name, which the record then points to.
"""

import asyncio
import io
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from cascade.errors import DamageError, LimitError, NotFoundError
from cascade.format.layout import FORMAT, Generation, Record, Stored, Words, check_advice, digest, is_words_key
from cascade.records import TranscriptInfo
from cascade.storage.store import Store
from cascade.transcripts import MOST_TRANSCRIPTS, Cue, Transcript, merged

Track = tuple[TranscriptInfo, Iterator[Cue]]


class _Header(Stored):
    format: int = FORMAT
    sha256: str
    """The video's hash, by which a repair knows the file if the record is lost."""
    transcripts: list[TranscriptInfo]


async def write_transcripts(
    store: Store, generation: Generation, record: Record, transcripts: Sequence[Transcript]
) -> Record:
    """Writes the file into the record's folder, which the caller has claimed. Returns the record that names it."""
    if not (kept := merged(transcripts)):
        return record.model_copy(update={"words": None})
    if len(kept) > MOST_TRANSCRIPTS:
        raise LimitError(f"{record.id!r} would have {len(kept):,} transcripts, and the limit is {MOST_TRANSCRIPTS}")
    infos = [TranscriptInfo(name=it.name, origin=it.origin, language=it.language, cues=len(it.cues)) for it in kept]
    data = await asyncio.to_thread(_encoded, _Header(sha256=record.sha256, transcripts=infos), kept)
    record = record.model_copy(update={"words": Words(checksum=zlib.crc32(data), transcripts=infos)})
    await store.put(generation.words_key(record), data)
    return record


async def read_file(store: Store, generation: Generation, record: Record) -> bytes:
    """Raises `DamageError` also if another writer has replaced the words since the record was read."""
    with suppress(NotFoundError):
        data = await store.get(generation.words_key(record))
        if record.words and zlib.crc32(data) == record.words.checksum:
            return data
    raise DamageError(f"the stored words of {record.id!r} are missing or damaged{check_advice(generation.gallery)}")


async def read_transcripts(store: Store, generation: Generation, record: Record) -> list[Transcript]:
    return await asyncio.to_thread(_decoded, await read_file(store, generation, record)) if record.words else []


async def salvage_transcripts(store: Store, generation: Generation, record: Record) -> list[Transcript]:
    """Returns the transcripts in any whole file that the video's folders hold for its content."""
    for key in filter(is_words_key, await store.keys(f"{generation.folder}/content/{digest(record.id)}")):
        with suppress(NotFoundError, DamageError, ValueError):
            data = await store.get(key)
            header, found = _header(io.BytesIO(data)), await asyncio.to_thread(_decoded, data)
            is_whole = [len(it.cues) for it in found] == [it.cues for it in header.transcripts]
            if is_whole and header.sha256 == record.sha256:
                return found
    return []


def tracks(data: bytes) -> Iterator[Track]:
    """Parses each cue only when it is taken. One transcript's cues must all be taken before the next transcript."""
    lines = io.BytesIO(data)
    for info in _header(lines).transcripts:
        yield info, map(Cue.model_validate_json, islice(lines, info.cues))


def _header(lines: io.BytesIO) -> _Header:
    return _Header.decode(lines.readline(), "a file of words")


def _decoded(data: bytes) -> list[Transcript]:
    return [Transcript(**info.model_dump(exclude={"cues"}), cues=tuple(cues)) for info, cues in tracks(data)]


def _encoded(header: _Header, transcripts: Sequence[Transcript]) -> bytes:
    file = io.BytesIO()
    file.write(header.encode() + b"\n")
    for transcript in transcripts:
        file.writelines(cue.model_dump_json(exclude_defaults=True).encode() + b"\n" for cue in transcript.cues)
    return file.getvalue()
