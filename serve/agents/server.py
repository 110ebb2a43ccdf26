"""Serves the tools over standard input and output."""

import asyncio
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any, cast

from anyio import to_thread
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server
from pydantic import ValidationError

import covrage
from cascade.errors import CovrageError, explain
from serve.agents.on_demand import OnDemand, OpenBackend
from serve.agents.tools import TOOLS, Tool


def server_for(open_backend: OpenBackend, folder: Path | None) -> Server[Any]:
    """Without a folder, the tool that saves is not offered."""
    tools = {tool.name: tool for tool in TOOLS if folder or not tool.writes}

    async def list_tools(context: object, params: object) -> types.ListToolsResult:
        return types.ListToolsResult(tools=[*map(_described, tools.values())])

    async def call_tool(context: object, params: types.CallToolRequestParams) -> types.CallToolResult:
        if params.name not in tools:
            return _failure(f"there is no tool {params.name!r}; the tools are {', '.join(tools)}")
        try:
            call = tools[params.name].model_validate(params.arguments or {})
            async with open_backend() as backend:
                return types.CallToolResult(content=await call.run(backend, folder))
        except ValidationError as error:
            return _failure(explain(error))
        except (CovrageError, OSError) as error:
            return _failure(str(error))

    return Server("covrage", version=covrage.__version__, on_list_tools=list_tools, on_call_tool=call_tool)


async def serve(open_backend: OpenBackend, folder: Path | None) -> None:
    """Returns when standard input ends. Meanwhile the SDK sends whatever else is printed to standard error."""
    backend = OnDemand(open_backend)
    server = server_for(backend.use, folder)
    async with stdio_server(cast(Any, _input_lines())) as (reading, writing):
        keeping = asyncio.create_task(backend.run())
        try:
            await server.run(reading, writing, server.create_initialization_options())
        finally:
            keeping.cancel()
            await asyncio.wait([keeping])
            # What is still buffered would otherwise reach the agent, once standard output is given back.
            sys.stdout.flush()


async def _input_lines() -> AsyncIterator[str]:
    """The SDK's own reader cannot be cancelled, so a signal would not end the command until the next line came."""
    while line := await to_thread.run_sync(sys.stdin.buffer.readline, abandon_on_cancel=True):
        yield line.decode(errors="replace")


def _described(tool: type[Tool]) -> types.Tool:
    hints = types.ToolAnnotations(read_only_hint=not tool.writes, destructive_hint=False, open_world_hint=False)
    schema = tool.model_json_schema()
    return types.Tool(name=tool.name, description=schema.pop("description"), input_schema=schema, annotations=hints)


def _failure(cause: str) -> types.CallToolResult:
    return types.CallToolResult(content=[types.TextContent(text=cause)], is_error=True)
