"""The commands of the download and the backup, with the variables that their pods are given."""

import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import httpx
import obstore.store
import pytest

from cascade.models.lite.weights import IMAGE_MODEL, TEXT_MODEL
from cascade.settings.profiles import ROLES
from tests.chart.helm import CHART, IMAGE, Rendered, helm, render
from tests.chart.pods import environment
from tests.qwen.hub import Hub
from tests.support.components import ROOT
from tests.support.s3 import s3_server

COMMIT = "a" * 40


def run(template, rendered, *arguments, **more):
    (container,) = template["spec"]["containers"]
    program, *rest = container["command"]
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("HF_", "AWS_", "COVRAGE_"))}
    env = {**inherited, "NO_PROXY": "127.0.0.1", **environment(container, rendered), **more}
    command = [Path(sys.executable).with_name(program), *rest, *arguments]
    return subprocess.run(command, env=env, cwd=ROOT, capture_output=True, text=True)


@pytest.fixture
def hub():
    with Hub() as hub:
        threading.Thread(target=hub.serve_forever, args=(0.01,), daemon=True).start()
        yield hub
        hub.shutdown()


@pytest.mark.parametrize(
    ("variant", "given", "models"),
    [
        (
            "cpu",
            "settings.siglip.model=some/encoder,settings.whisper.model=some/ear,deployments.transcriber.workers=cpu",
            ["some/encoder", "some/ear"],
        ),
        ("no-gpu", "", [IMAGE_MODEL, TEXT_MODEL]),
        (
            "single-gpu",
            ",".join(f"settings.qwen.{role}.model=some/{role}" for role in ROLES)
            + ",settings.remote.generator.url=http://models.test,settings.remote.generator.model=m",
            ["some/embedder", "some/reranker"],
        ),
    ],
    ids=["cpu", "lite", "qwen"],
)
def test_the_download_fills_the_cache_that_the_models_pods_mount(variant, given, models, hub, tmp_path):
    for model in models:
        (files := tmp_path / model).mkdir(parents=True)
        for name in ("config.json", "tokenizer.json", "model.safetensors"):
            kind = "whisper" if model == "some/ear" else "siglip"
            (files / name).write_text(json.dumps({"model_type": kind, "file": name}))
        hub.commits[model] = {COMMIT: files}
    rendered = render(variant, f"modelCache.download=true,{given}")
    job = rendered.one("Job")["spec"]["template"]

    def cache(template):
        claim = next(volume for volume in template["spec"]["volumes"] if "persistentVolumeClaim" in volume)
        mounts = {mount["name"]: mount["mountPath"] for mount in template["spec"]["containers"][0]["volumeMounts"]}
        return claim["persistentVolumeClaim"], mounts[claim["name"]]

    assert cache(job) == cache(rendered.ray_pods.get("models", rendered.ray_pods["cpu"]))
    online = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / ".cache"), "HF_ENDPOINT": hub.url}
    if variant == "cpu":
        missing = run(job, rendered, **online, HF_HUB_OFFLINE="1")
        assert missing.returncode == 1 and "some/encoder" in missing.stderr and "Traceback" not in missing.stderr
    done = run(job, rendered, **online)
    assert done.returncode == 0, done.stderr
    weights = (tmp_path / ".cache/huggingface/hub").glob("*/snapshots/*/model.safetensors")
    assert {path.parents[2].name for path in weights} == {f"models--{model.replace('/', '--')}" for model in models}
    assert run(job, rendered, **online, HF_HUB_OFFLINE="1").stdout == done.stdout


def test_the_backup_copies_the_bundled_store_to_another_service(tmp_path):
    gallery = ROOT / "tests/gallery/format1"
    with s3_server() as ours, s3_server() as theirs:
        httpx.put(f"{ours.endpoint}/covrage", trust_env=False).raise_for_status()
        keys = {"access_key_id": "testing", "secret_access_key": "testing"}
        bucket = obstore.store.from_url(
            "s3://covrage", endpoint=ours.endpoint, client_options={"allow_http": True}, **keys
        )
        for file in filter(Path.is_file, gallery.rglob("*")):
            bucket.put(str(file.relative_to(gallery)), file)

        place, options = theirs.bucket(), {"endpoint": theirs.endpoint, "allow_http": True, "region": "us-east-1"}
        values = {"backup": {"enabled": True, "place": f"{place}/video", "options": options, "existingSecret": "keys"}}
        rendered = Rendered(helm("template", "demo", CHART, *IMAGE, values=values).stdout)
        job = rendered.one("CronJob")["spec"]["jobTemplate"]["spec"]["template"]
        (secret,) = job["spec"]["containers"][0]["envFrom"]
        given = {f"{secret['prefix']}AWS_{name.upper()}": value for name, value in keys.items()}
        # The one thing that differs from the pod is where the bundled server is.
        given["COVRAGE_STORE__OPTIONS__ENDPOINT"] = ours.endpoint
        done = run(job, rendered, "--json", **given, HOME=str(tmp_path), AWS_EC2_METADATA_DISABLED="true")
        assert done.returncode == 0, done.stderr
        assert sum(found["copied"] for found in json.loads(done.stdout)["galleries"]) > 0
        assert "video/covrage-backup.json" in httpx.get(f"{theirs.endpoint}/{place[5:]}", trust_env=False).text
