"""The service as users get it by default."""

import ipaddress

import httpx
import psutil
import pytest

from cascade.engine import Engine
from cascade.queries import Query
from cascade.settings import Settings
from tests.service.clips import PAIRS, found, outcome, put, search, write_clip
from tests.service.tracing import breakdown_of


def approximately(value):
    """Sums come out differently in the last digits with another number of threads."""
    if isinstance(value, dict):
        return {key: approximately(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [approximately(inner) for inner in value]
    return pytest.approx(value, abs=1e-4) if isinstance(value, float) else value


async def test_http_and_the_library_give_the_same_results(service, tmp_path):
    *clips, outsider = [write_clip(tmp_path, *pair) for pair in PAIRS[:5]]
    asked = [
        ({"video_id": clips[0].name, "edit": "make it blue"}, None),
        ({"edit": "green instead of orange"}, outsider),
        ({"edit": "a red and yellow flag", "policy": "paper"}, None),
        ({"video_id": clips[1].name, "policy": "fast", "top": 2}, None),
    ]
    pools = []
    with httpx.Client(base_url=service.url, timeout=180, trust_env=False) as http:
        async with Engine.open(Settings(data_dir=tmp_path / "data")) as engine:
            for clip in clips:
                put(http, clip, "parity")
                await engine.add(clip, clip.name)
            for fields, video in asked:
                expected = (await engine.search(Query(**fields), video)).model_dump()
                answer = found(search(http, "parity", video=video, **fields))
                assert outcome(answer) == approximately(outcome(expected))
                for trace in (answer["trace"], expected["trace"]):
                    embedding = breakdown_of(trace)["embed"]
                    assert "model" in embedding and ("decoding" in embedding or not video)
                pools.append(expected["trace"]["pool"])
    assert any(pools), "no query reached the reranker"


def test_a_role_that_the_profile_leaves_out_has_no_process(service):
    titles = [" ".join(child.cmdline()) for child in psutil.Process(service.process.pid).children(recursive=True)]
    replicas = sorted(title.split(":")[4].split(".")[0].strip() for title in titles if "ServeReplica" in title)
    assert replicas == ["api", "cascade", "embedder", "gallery", "ingestion", "reranker"]


def test_rays_own_processes_stay_on_loopback(service):
    def is_loopback(end):
        address = ipaddress.ip_address(end.ip)
        return (getattr(address, "ipv4_mapped", None) or address).is_loopback

    host = psutil.Process(service.process.pid)
    # A replica has one port on all interfaces, and a model's may still hold the connection of its download.
    own = [process for process in (host, *host.children(True)) if "ServeReplica" not in " ".join(process.cmdline())]
    ends = [end for process in own for held in process.net_connections() for end in (held.laddr, held.raddr) if end]
    assert len(ends) > 10 and all(map(is_loopback, ends))
