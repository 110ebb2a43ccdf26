"""Installs the last commit with pip, in clean environments outside the checkout, and uses it as the README says."""

import json
import re
import sys
from pathlib import Path

import httpx
import pytest

from tests.drills.harness.processes import require_ended
from tests.drills.harness.run import Run
from tests.drills.harness.user import User
from tests.support.components import ROOT

pytestmark = pytest.mark.drill

_EXAMPLE = """import covrage

with {opening} as library:
    library.add("clips/{clips[0]}", "day", gallery="example")
    library.add("clips/{clips[1]}", "night", gallery="example")
    print(library.search("at night", video_id="day", gallery="example").results[0].id)
"""
_TIMED_IMPORT = """import time
start = time.process_time()
import covrage
imported = time.process_time()
covrage.Client
print(f"the import took {imported - start:.3f} CPU s, and {time.process_time() - start:.2f} with the client loaded")
"""


async def test_install(run: Run) -> None:
    """Installs from a wheel with the pinned versions, and from a git URL with the newest that pip finds."""
    url = f"git+{ROOT.as_uri()}"
    user = User(run, run.folder / "wheel")
    pip = await _environment(user)
    await user.do(pip, "wheel", "--no-deps", url)
    (wheel,) = user.folder.glob("*.whl")
    run.note(f"the wheel: installed in {await user.do(pip, 'install', wheel, '-c', ROOT / 'constraints.txt'):.0f} s")
    await _use(user)

    user = User(run, run.folder / "git")
    run.note(f"the git URL: installed in {await user.do(await _environment(user), 'install', url):.0f} s")
    await _use(user)


async def test_client(run: Run) -> None:
    """Installs only the clients, from a clone and from a git URL, and uses them against a service."""
    server = User(run, run.folder / "server")
    async with server.started(Path(sys.executable).with_name("covrage"), "serve", "--port", "0") as process:
        await server.await_service(process)
        for name, place in (("clone", ROOT / "client"), ("git", f"git+{ROOT.as_uri()}#subdirectory=client")):
            user = User(run, run.folder / name)
            pip = await _environment(user)
            seconds = await user.do(pip, "install", place)
            await user.do(pip, "freeze")
            packages = [line.partition("==")[0].lower() for line in user.output.splitlines() if "==" in line]
            heavy = {"torch", "ray", "pymilvus", "milvus-lite", "av"}.intersection(packages)
            run.require("httpx" in packages and not heavy, f"the client came with {packages}")
            await _run_example(user, pip.with_name("python"), f"covrage.Client({server.url!r})")
            await user.do(pip.with_name("python"), "-c", _TIMED_IMPORT)
            run.note(f"from the {name}: {len(packages)} packages in {seconds:.0f} s; {user.output.strip()}")
        await server.press_ctrl_c(process)
    await require_ended(run)


async def _run_example(user: User, python: Path, opening: str) -> None:
    """Runs the README's example in a script with no main guard, beside an application's own `serve.py`."""
    (user.folder / "serve.py").write_text("raise SystemExit('the application was imported')\n")
    (user.folder / "example.py").write_text(_EXAMPLE.format(opening=opening, clips=user.clips))
    await user.do(python, "example.py")
    user.run.require(user.output.splitlines()[-1] == "night", f"the example printed {user.output}")


async def _environment(user: User) -> Path:
    await user.do(sys.executable, "-m", "venv", "venv")
    return user.folder / "venv" / "bin" / "pip"


async def _use(user: User) -> None:
    run, covrage, source = user.run, user.folder / "venv" / "bin" / "covrage", user.clips[0]
    await user.do(covrage, "demo")
    run.require((user.folder / "covrage-demo" / "results.png").is_file(), "the demo drew no picture")
    await user.do(covrage, "index", "clips")
    await user.do(covrage, "search", "--id", source, "--edit", "make it blue", "--json")
    found = [hit["id"] for hit in json.loads(user.output.splitlines()[-1])["results"]]
    run.require(sorted(found) == sorted(user.clips[1:]), f"the search found {found}")

    await _run_example(user, covrage.with_name("python"), "covrage.open()")

    # These two read files that the package must carry.
    (user.folder / "queries.csv").write_text(f"source,edit,target\n{source},make it blue,{found[0]}\n")
    await user.do(covrage, "eval", "queries.csv", "--videos", "clips")
    defaults = "from serve.cluster.values import _DEFAULTS as d; d.read_text()"
    await user.do(covrage.with_name("python"), "-P", "-c", defaults)

    async with user.started(covrage, "serve", "--port", "0") as process:
        await user.await_service(process)
        async with httpx.AsyncClient(base_url=str(user.url), timeout=60, trust_env=False) as http:
            answer = await http.post("/v1/galleries/default/search", json={"video_id": source, "edit": "make it blue"})
            served = [hit["id"] for hit in answer.json().get("results", [])]
            run.require(served == found, f"the service found {served}, and the command {found}")
            files = await _page_files(run, http)
        await user.press_ctrl_c(process)
    run.require(process.returncode == 0, f"the service ended with status {process.returncode}")
    await require_ended(run)
    run.note(f"demo, index, search, eval and serve ran, and the page's {files} files were served")


async def _page_files(run: Run, http: httpx.AsyncClient) -> int:
    """Fetches the page, and all that it links or imports."""
    waiting, seen = [http.base_url.join("/")], set()
    while waiting:
        if (url := waiting.pop()) not in seen and url.netloc == http.base_url.netloc:
            seen.add(url)
            response = await http.get(url)
            run.require(response.is_success, f"{url.path} gave {response.status_code}")
            waiting += map(url.join, re.findall(r'(?:src=|href=|from |import )"([^":]+\.(?:js|css))"', response.text))
    run.require(len(seen) > 2, "the page names no script or style")
    return len(seen)
