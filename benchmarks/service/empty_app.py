"""A Ray Serve application that only passes calls on. It shows what a search's hops cost without our code."""

import asyncio
from typing import Any

from ray import serve
from starlette.requests import Request

_OPTIONS = {
    "ray_actor_options": {"num_cpus": 0},
    "logging_config": {"log_level": "ERROR", "enable_access_log": False},
}


class Model:
    async def __call__(self) -> None:
        pass


class Cascade:
    def __init__(self, model: Any) -> None:
        self._model = {grpc: model.options(_by_reference=not grpc) for grpc in (False, True)}

    async def __call__(self, rounds: list[int], grpc: bool) -> None:
        """Each number in `rounds` says how many calls to make at once."""
        for calls in rounds:
            await asyncio.gather(*(self._model[grpc].remote() for _ in range(calls)))


class Api:
    def __init__(self, cascade: Any) -> None:
        self._cascade = {grpc: cascade.options(_by_reference=not grpc) for grpc in (False, True)}

    async def __call__(self, request: Request) -> str:
        asked = await request.json()
        await self._cascade[asked["grpc"]].remote(**asked)
        return ""


def build(args: dict[str, Any]) -> Any:
    model = serve.deployment(Model, num_replicas=args["models"], **_OPTIONS).bind()
    return serve.deployment(Api, **_OPTIONS).bind(serve.deployment(Cascade, **_OPTIONS).bind(model))
