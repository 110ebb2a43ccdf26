"""`covrage mcp`, through the SDK's own client."""

import asyncio
import base64
import io
import json
import os
import signal
import subprocess
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import pytest
from mcp import Client, StdioServerParameters
from PIL import Image

from cascade.errors import UnavailableError
from cascade.queries import Query
from cascade.settings import Settings
from covrage.client import AsyncClient
from serve.agents.on_demand import OnDemand
from serve.agents.server import server_for
from serve.cli.backend import open_backend
from tests.support.cli import COMMAND
from tests.support.components import ROOT


async def answer(agent, tool, **arguments):
    result = await agent.call_tool(tool, arguments)
    assert not result.is_error, result.content
    return json.loads(result.content[0].text)


async def refusal(agent, tool, **arguments):
    result = await agent.call_tool(tool, arguments)
    assert result.is_error
    return result.content[0].text


async def test_an_agent_searches_a_server_and_looks_at_what_it_found(url):
    async with Client(server_for(partial(AsyncClient, url), None)) as agent:
        tools = {tool.name: tool for tool in (await agent.list_tools()).tools}
        assert list(tools) == ["search", "frames", "list_galleries", "list_keys"]
        assert all(tool.annotations.read_only_hint and tool.description for tool in tools.values())
        fields = tools["search"].input_schema["properties"]
        assert fields.pop("gallery") and fields == Query.model_json_schema()["properties"]

        assert "default" in [gallery["name"] for gallery in await answer(agent, "list_galleries")]
        assert "warm" in [key["key"] for key in (await answer(agent, "list_keys"))["keys"]]
        found = await answer(agent, "search", edit="red", filter={"warm": True}, exclude=["yellow.mp4"])
        assert [hit["id"] for hit in found["results"]] == ["red.mp4"]
        time, picture = (await agent.call_tool("frames", {"id": "red.mp4", "count": 1})).content
        red, green, _ = Image.open(io.BytesIO(base64.b64decode(picture.data))).getpixel((5, 5))
        assert time.text.endswith(" s") and red > 150 > green

        assert "absent" in await refusal(agent, "search", edit="red", gallery="absent")
        assert "top" in await refusal(agent, "search", edit="red", top=0)
        assert "no tool 'save_clip'" in await refusal(agent, "save_clip", id="red.mp4")


async def test_an_agent_writes_only_new_files_in_the_named_folder(host, url, gallery, clips, tmp_path):
    (folder := tmp_path / "out").mkdir()
    (mine := tmp_path / "mine").write_text("mine")
    (folder / "01_a.mp4").symlink_to(mine)
    (folder / "01_a_2.mp4").symlink_to(tmp_path / "absent")
    names = ["../a.mp4", str(tmp_path / "a.mp4")]
    async with Client(server_for(partial(AsyncClient, url), folder)) as agent:
        for number, name in enumerate(names, 3):
            await asyncio.to_thread(host.call, host.engine.add, clips["red"], name, gallery=gallery)
            saved = await answer(agent, "save_clip", id=name, gallery=gallery)
            assert saved == {"path": f"{folder}/01_a_{number}.mp4", "warnings": []}
        assert "path" in await refusal(agent, "save_clip", id="red.mp4", path=str(mine))
        assert "the video ends" in await refusal(agent, "save_clip", id="red.mp4", start=9)
    assert (sorted(tmp_path.iterdir()), mine.read_text(), len(list(folder.iterdir()))) == ([mine, folder], "mine", 4)


async def test_the_command_speaks_only_the_protocol_and_shares_the_local_data(clips, tmp_path):
    (tmp_path / "noisy.py").write_text("from tests.support.roles import *\nprint('a model library chatters')")
    values = {"data_dir": tmp_path / "data", "profile": "lite", "service": {"family": "noisy"}}
    arguments = [f"--set=data_dir={tmp_path}/data", "--profile=lite", "--set=service.family=noisy", "--save=~/out"]
    env = {**os.environ, "HOME": str(tmp_path), "PYTHONPATH": f"{ROOT}:{tmp_path}"}
    stray = []

    async def on_message(message):
        stray.append(message)

    command = StdioServerParameters(command=COMMAND, args=["mcp", *arguments], env=env)
    async with Client(command, message_handler=on_message) as agent:
        assert await answer(agent, "list_galleries") == []
        async with asyncio.timeout(120), open_backend(Settings(**values)) as another_command:
            await another_command.add(clips["red"], "red.mp4")
        assert [hit["id"] for hit in (await answer(agent, "search", edit="red"))["results"]] == ["red.mp4"]
        saved = Path((await answer(agent, "save_clip", id="red.mp4", end=0.2))["path"])
    assert (saved, saved.stat().st_size > 0, stray) == (tmp_path / "out/01_red_0-0.2s.mp4", True, [])


def test_a_signal_ends_the_command_while_its_input_is_open(url):
    command = [COMMAND, "mcp", f"--set=server={url}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as server:
        server.stdin.write(b'{"jsonrpc": "2.0", "id": 1, "method": "ping"}\n')
        assert json.loads(server.stdout.readline())["id"] == 1
        server.terminate()
        assert server.wait(60) == 128 + signal.SIGTERM


async def test_the_data_is_open_only_while_it_is_used_and_a_failure_is_not_final():
    closed, openings = asyncio.Event(), iter([UnavailableError("down"), "first", "second"])

    @asynccontextmanager
    async def opening():
        if isinstance(opened := next(openings), Exception):
            raise opened
        yield opened
        closed.set()

    backend = OnDemand(opening, idle_seconds=0.001)
    keeping = asyncio.create_task(backend.run())
    with pytest.raises(UnavailableError):
        async with backend.use():
            pass
    async with backend.use() as first:
        await asyncio.sleep(0.02)
        assert (first, closed.is_set()) == ("first", False)
    await closed.wait()
    async with backend.use() as second:
        assert second == "second"
    keeping.cancel()
