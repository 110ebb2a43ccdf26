"""Addresses that open one picture or video for a while, for a page that holds no key."""

import time
from datetime import UTC, datetime
from urllib.parse import quote, urlencode

from fastapi import APIRouter

from cascade.format.names import check_video_id, video_of
from covrage.messages import ClipLinks, LinkRequest, Links
from serve.api import openapi
from serve.api.context import READ, SIGNATURE, AppContext, Gallery, Key, RawBody, address
from serve.api.keys import sign
from serve.api.problems import documented

router = APIRouter(prefix="/v1/galleries/{gallery}", tags=["media"])


@router.post("/links", dependencies=[READ], responses=documented(404, 408, 413, 415), openapi_extra=openapi.LINKS_BODY)
async def sign_links(gallery: Gallery, body: RawBody, context: AppContext, key: Key) -> Links:
    """Signs addresses that need no key, and that a page on any origin can show. The ids are not looked up."""
    asked = await body.json(LinkRequest)
    expires = int(time.time()) + asked.seconds

    def link(route: str, clip_id: str) -> str:
        path, query = f"/v1/galleries/{gallery}/{route}", [("id", clip_id)]
        if key is not None and context.settings.api.has_keys:
            query.append((SIGNATURE, sign(key, address(gallery, route, query), expires)))
        return f"{path}?{urlencode(query, quote_via=quote)}"

    for clip_id in asked.ids:
        check_video_id(video_of(clip_id))
    links = [
        ClipLinks(id=it, thumbnail=link("thumbnail", it), clip=link("clip", it), media=link("media", video_of(it)))
        for it in asked.ids
    ]
    return Links(links=links, expires=datetime.fromtimestamp(expires, UTC))
