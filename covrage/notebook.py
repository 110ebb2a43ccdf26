"""Shows a search's hits, with their thumbnails, in a notebook."""

import asyncio
import base64
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, suppress
from html import escape

from cascade.common.tasks import each
from cascade.errors import CovrageError
from cascade.results import Hit, SearchResult

ReadThumbnail = Callable[[str], Awaitable[bytes]]
OpenThumbnails = Callable[[], AbstractAsyncContextManager[ReadThumbnail]]
"""Opens a connection of its own to a gallery, so that a result can be shown after its library has been closed."""

# The pictures are saved inside the notebook's file.
_MOST_HITS = 50
_SECONDS = 10
_GRID = "display:flex;flex-wrap:wrap;gap:12px"
_CARD = "margin:0;width:200px;overflow-wrap:anywhere;text-align:left"


def as_html(open_thumbnails: OpenThumbnails, result: SearchResult) -> str:
    hits = result.results[:_MOST_HITS]
    # A notebook calls this on a thread whose event loop is running, and cannot wait there for async code.
    with ThreadPoolExecutor(1) as thread:
        thumbnails = thread.submit(asyncio.run, _thumbnails(open_thumbnails, hits)).result()
    notes = [*result.warnings, *(f"Degraded at {it.stage}: {it.detail}" for it in result.trace.degraded)]
    if result.weak:
        notes.append("Even the best hit is a weak match.")
    if len(hits) < len(result.results):
        notes.append(f"These are the first {len(hits)} of {len(result.results):,} hits; to_pandas() has them all.")
    notes.append(f"{'' if hits else 'No hits. '}Profile {result.trace.profile}, policy {result.trace.policy}.")
    cards = "".join(_card(hit, thumbnails.get(hit.id)) for hit in hits)
    paragraphs = "".join(f"<p>{escape(note)}</p>" for note in notes)
    # These classes keep MathJax from reading text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore"><div style="{_GRID}">{cards}</div>{paragraphs}</div>'


async def _thumbnails(open_thumbnails: OpenThumbnails, hits: list[Hit]) -> dict[str, bytes]:
    """Returns the thumbnails that can be had. A clip may have been removed, or its server stopped."""
    found: dict[str, bytes] = {}
    with suppress(CovrageError, TimeoutError):
        async with asyncio.timeout(_SECONDS), open_thumbnails() as read:

            async def keep(clip: str) -> None:
                with suppress(CovrageError):
                    found[clip] = await read(clip)

            await each(keep, {hit.id for hit in hits})
    return found


def _card(hit: Hit, thumbnail: bytes | None) -> str:
    picture = "<i>no thumbnail</i>"
    if thumbnail:
        picture = f'<img src="data:image/jpeg;base64,{base64.b64encode(thumbnail).decode()}" alt="" width="200">'
    scores = {"similarity": hit.similarity, "relevance": hit.relevance}
    lines = (
        f"{hit.rank}. {hit.id}",
        f"{hit.start:.2f} to {hit.end:.2f} s",
        ", ".join(f"{name} {score:.3f}" for name, score in scores.items() if score),
        hit.said,
    )
    caption = "<br>".join(escape(line) for line in lines if line)
    return f'<figure style="{_CARD}">{picture}<figcaption>{caption}</figcaption></figure>'
