"""Addresses that open one picture or video for a while, for a page that holds no key."""

import asyncio
import time
from datetime import UTC, datetime
from urllib.parse import quote, urlencode

from fastapi import APIRouter

from cascade.format.names import check_clip_id, video_of
from covrage.messages import ClipLinks, LinkRequest, Links
from serve.api import openapi
from serve.api.context import READ, AppContext, Gallery, Key, RawBody
from serve.api.problems import documented
from serve.api.signed_links import SIGNATURE, signature_of

router = APIRouter(prefix="/v1/galleries/{gallery}", tags=["media"])


@router.post("/links", dependencies=[READ], responses=documented(404, 408, 413, 415), openapi_extra=openapi.LINKS_BODY)
async def sign_links(gallery: Gallery, body: RawBody, context: AppContext, key: Key) -> Links:
    """Signs addresses that need no key, and that a page on any origin can show. Replacing a video ends its links."""
    asked = await body.json(LinkRequest)
    videos = await asyncio.to_thread(_videos_of, asked.ids)
    signer = key if context.settings.api.has_keys else None
    hashes = await context.library.engine.hashes(videos, gallery=gallery) if signer else {}
    expires = int(time.time()) + asked.seconds

    def link(route: str, clip_id: str) -> str:
        query = [("id", clip_id)]
        if signer:
            sha256 = hashes.get(video_of(clip_id), "")
            query.append((SIGNATURE, signature_of(signer, gallery, route, query, sha256, expires)))
        return f"/v1/galleries/{gallery}/{route}?{urlencode(query, quote_via=quote)}"

    def links_of(clip_id: str) -> ClipLinks:
        thumbnail, clip, media = link("thumbnail", clip_id), link("clip", clip_id), link("media", video_of(clip_id))
        return ClipLinks(id=clip_id, thumbnail=thumbnail, clip=clip, media=media)

    links = await asyncio.to_thread(lambda: [links_of(clip_id) for clip_id in asked.ids])
    return Links(links=links, expires=datetime.fromtimestamp(expires, UTC))


def _videos_of(clip_ids: list[str]) -> set[str]:
    for clip_id in clip_ids:
        check_clip_id(clip_id)
    return {video_of(clip_id) for clip_id in clip_ids}
