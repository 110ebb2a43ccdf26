"""The HTTP API, over an engine in this process or on Ray."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext

from fastapi import Depends, FastAPI
from starlette.middleware.cors import CORSMiddleware

from cascade.engine import Engine
from cascade.jobs.executor import Perform, StepExecutor
from cascade.settings import Settings
from covrage.local import Local
from covrage.messages import WARNINGS_HEADER
from serve.api import openapi, reference
from serve.api.admission import Slots
from serve.api.context import AskText, Context
from serve.api.keys import Keys
from serve.api.middleware import RequestGuard
from serve.api.preferences import MOST_WAITS
from serve.api.problems import documented, handle_errors
from serve.api.routes import (
    adding,
    bulk,
    galleries,
    imports,
    jobs,
    links,
    media,
    origins,
    page,
    search,
    server,
    subtitles,
    timelines,
    transcripts,
)
from serve.api.typos import refuse_typos
from serve.fetching.fetcher import Fetcher

__all__ = ["create_app"]


def create_app(
    settings: Settings,
    backend: Engine,
    *,
    offer: Callable[[str], None] | None = None,
    perform: Perform | None = None,
    metrics: AskText | None = None,
    policy: AskText | None = None,
    owner_key: str | None = None,
) -> FastAPI:
    """`offer` hands a job to another process. Without it, jobs run here, and `perform` may do their steps.

    `metrics` gives Prometheus text. `policy` names the default policy, where that can change while the app runs.
    `owner_key` is for the commands of the user who runs the server, on its machine.
    """
    fetcher = Fetcher(settings)
    executor = StepExecutor(perform, lambda: settings.api.import_concurrency) if perform else None
    library = Local(backend, settings, allowed=fetcher, executor=executor, offer=offer)
    context = Context(
        settings=settings,
        library=library,
        fetcher=fetcher,
        keys=Keys(settings.api, owner_key),
        searches=Slots(settings.api.max_searches, "searches at once"),
        uploads=Slots(settings.api.max_uploads, "uploads at once"),
        cuts=Slots(settings.api.max_cuts, "cuts at once"),
        link_cuts=Slots(max(settings.api.max_cuts - 1, 1), "cuts at once for links"),
        waits=Slots(MOST_WAITS, "waits at once"),
        metrics=metrics,
        policy=policy,
    )

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        async with nullcontext() if offer else library.runner.running():
            yield

    app = FastAPI(
        title="covrage",
        summary="Composed video search: give a clip and an edit, get the clips that show the result.",
        version=server.VERSION,
        lifespan=lifespan,
        # FastAPI's documentation pages load scripts from another host.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        responses=documented(403, 422),
    )
    app.state.context = context
    for routes in (
        search,
        bulk,
        galleries,
        transcripts,
        subtitles,
        origins,
        media,
        links,
        timelines,
        imports,
        jobs,
        server,
    ):
        app.include_router(routes.router, dependencies=[Depends(refuse_typos)], responses=documented(401, 429, 503))
    app.include_router(server.unguarded)
    app.include_router(page.router)
    app.include_router(adding.router)
    app.include_router(reference.router)
    app.add_middleware(RequestGuard, api=settings.api)
    if settings.api.origins:
        # Outermost, so that a page can read every refusal. Cookies stay with their own origin.
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.api.origins,
            allow_methods=["*"],
            allow_headers=[
                *("Authorization", "If-None-Match", "If-Range", "Prefer", "Range", "X-Request-ID"),
                *("traceparent", "tracestate"),
            ],
            expose_headers=[
                *("Content-Disposition", "Content-Range", "ETag", "Location", "Retry-After", "X-Request-ID"),
                WARNINGS_HEADER,
            ],
        )
    handle_errors(app)
    openapi.complete(app, needs_key=settings.api.has_keys)
    return app
