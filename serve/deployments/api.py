"""A replica of the HTTP API."""

import asyncio
import os
from contextlib import suppress
from typing import Any

from fastapi import FastAPI
from ray.serve.context import _get_global_client
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Receive, Scope, Send

from cascade.errors import SettingsError, UnavailableError
from serve.api import create_app
from serve.api.problems import respond
from serve.calls.backpressure import ReplicaEnd
from serve.deployments.backend import RayEngine
from serve.deployments.engines import EngineReplica, Handles
from serve.logs import RequestLog
from serve.ray_metrics import cluster_metrics, metrics
from serve.server_file import OWNER_KEY
from serve.tracing import RequestSpan

_POLICY_SECONDS = 2


class ApiReplica(EngineReplica):
    def __init__(self, args: dict[str, Any], handles: Handles, keyed: bool) -> None:
        super().__init__(args, handles)
        if keyed and not self.settings.api.has_keys:
            raise SettingsError("the API's node has no keys: set COVRAGE_API__WRITE_KEYS in its environment")
        self.settings.api.check_listening(_get_global_client().http_config.host)
        self._stopping = False
        self._last_policy: str = self.settings.policy_named().name

    def __serve_build_asgi_app__(self) -> FastAPI:
        backend = RayEngine(self.settings, self.remotes, **self.dependencies)
        app = create_app(
            self.settings,
            backend,
            offer=backend.offer,
            metrics=cluster_metrics,
            policy=self._policy,
            owner_key=os.environ.get(OWNER_KEY),
        )
        # This goes innermost, so that a refusal has passed the API's own checks and has a request id.
        app.user_middleware.append(Middleware(self._unless_stopping))
        app.add_middleware(RequestLog, metrics())
        if self.tracing:
            app.add_middleware(RequestSpan, self.tracing)
        app.add_middleware(ReplicaEnd, self.settings.api.idle_seconds)
        return app

    async def refuse_requests(self) -> None:
        self._stopping = True

    def _unless_stopping(self, app: ASGIApp) -> ASGIApp:
        async def answer(scope: Scope, receive: Receive, send: Send) -> None:
            refused = self._stopping and scope["type"] == "http"
            await (respond(UnavailableError("the server is stopping"), scope) if refused else app)(scope, receive, send)

        return answer

    async def _policy(self) -> str:
        """Asks the cascade for its default policy, which `user_config` can change while it runs."""
        with suppress(UnavailableError, TimeoutError):
            self._last_policy = await asyncio.wait_for(self.remotes["cascade"].call("policy"), _POLICY_SECONDS)
        return self._last_policy
