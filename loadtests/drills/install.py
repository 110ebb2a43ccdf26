"""Installs the last commit with pip, in clean environments outside the checkout, and uses it as the README says."""

import json
import re
import sys
from pathlib import Path

import httpx

from loadtests.drills.processes import require_ended
from loadtests.drills.run import Run
from loadtests.drills.user import User
from tests.support.components import ROOT


async def install(run: Run) -> None:
    """From a wheel with the pinned versions, and from a git URL with the newest that pip finds."""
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

    # These two read files that the package must carry.
    (user.folder / "queries.csv").write_text(f"source,edit,target\n{source},make it blue,{found[0]}\n")
    await user.do(covrage, "eval", "queries.csv", "--videos", "clips")
    await user.do(covrage.with_name("python"), "-c", "from serve.cluster.values import _DEFAULTS as d; d.read_text()")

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
