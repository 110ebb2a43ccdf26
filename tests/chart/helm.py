"""Runs real Helm on the charts, and finds things in what it renders."""

import os
import secrets
import shutil
import subprocess
import tempfile
from functools import cache

import yaml

from tests.support.components import ROOT
from tests.support.install_tools import tool

CHART = ROOT / "charts/covrage"
STACK = CHART.with_name("covrage-stack")
# The `helm3` drill sets this.
PROGRAM = os.environ.get("TEST_HELM", "helm")
IMAGE = ("--set", "image.repository=example/covrage")
FILES = {path.stem.removeprefix("values").strip("-") or "paper": path for path in sorted(CHART.glob("values*.yaml"))}
# What the values files leave off.
OPTIONS = {
    "milvus": {"type": "external", "external": {"uri": "http://milvus.test:19530"}},
    "store": {"type": "volume"},
    "redis": {"type": "external", "external": {"address": "redis.test:6379", "existingSecret": "redis"}},
    "credentials": {"existingSecret": "ours"},
    "huggingFace": {"token": "hf_not_a_real_token"},
    "image": {"pullSecrets": ["registry"], "tag": "7"},
    "policy": "grounded",
    "gates": {"bypass_margin": 0.3, "verify": False},
    "settings": {"limits": {"video_bytes": 8 << 30}, "qwen": {"reranker": {"tensor_parallel": 2}}},
    "deployments": {"reranker": {"gpus": 2, "minReplicas": 3}, "generator": {"minReplicas": 0}},
    "workers": {"reranker": {"gpus": 4, "nodeSelector": {"pool": "large"}, "runtimeClassName": "nvidia"}},
    "pods": {
        "annotations": {"team": "video"},
        "env": [{"name": "HF_HUB_OFFLINE", "value": "1"}],
        "volumes": [{"name": "prompts", "configMap": {"name": "prompts"}}],
        "volumeMounts": [{"name": "prompts", "mountPath": "/prompts"}],
    },
    "backup": {"enabled": True, "place": "/backup/video", "existingClaim": "backups"},
    "modelCache": {"enabled": True, "download": True, "volume": {"existingClaim": "weights"}},
    "disruptionBudgets": {"protectSinglePods": True},
    "service": {"type": "LoadBalancer", "annotations": {"internal": "true"}},
    "ingress": {"enabled": True, "host": "*.example.com", "className": "nginx"},
    "httpRoute": {"enabled": True},
    "networkPolicy": {"apiFrom": [{"ipBlock": {"cidr": "192.0.2.0/24"}}]},
    "monitoring": {"podMonitor": True, "alerts": True, "labels": {"release": "prometheus"}},
    "loadTest": {"enabled": True},
}
VARIANTS = {**{name: path.read_text() for name, path in FILES.items()}, "options": yaml.safe_dump(OPTIONS)}


def helm(*arguments, values=None, kubeconfig=os.devnull, check=True):
    """`values` is YAML, or what to write as YAML. Helm sees none of the developer's clusters or repositories."""
    with tempfile.TemporaryDirectory() as home:
        done = subprocess.run(
            [tool(PROGRAM), *map(str, arguments), *(() if values is None else ("--values", "-"))],
            input=values if isinstance(values, str) else yaml.safe_dump(values),
            env={"HOME": home, "KUBECONFIG": str(kubeconfig)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE if check else subprocess.STDOUT,
            text=True,
        )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def stack_chart(folder):
    """Returns a copy of the umbrella chart, with an empty chart in place of KubeRay's."""
    shutil.copytree(STACK, folder, ignore=shutil.ignore_patterns("charts", "*.lock"))
    shutil.copytree(CHART, folder / "charts/covrage")
    operator = yaml.safe_load((STACK / "Chart.yaml").read_text())["dependencies"][1]
    (folder / "charts/kuberay-operator").mkdir()
    stand_in = {"apiVersion": "v2", "name": operator["name"], "version": operator["version"]}
    (folder / "charts/kuberay-operator/Chart.yaml").write_text(yaml.safe_dump(stand_in))
    return folder


class Release:
    """The release `demo`, in a namespace of the real control plane. With `check=False`, Helm may fail."""

    def __init__(self, cluster):
        self.cluster = cluster

    def run(self, command, *arguments, **options):
        return helm(command, "demo", *arguments, kubeconfig=self.cluster.kubeconfig, **options)

    def upgrade(self, *assignments, chart=CHART, flags=(), **options):
        """Installs it if it is not there."""
        sets = [argument for assignment in assignments for argument in ("--set", assignment)]
        return self.run("upgrade", chart, "--install", *IMAGE, *sets, *flags, **options)

    def refusal(self, *assignments, **options):
        done = self.upgrade(*assignments, check=False, **options)
        assert done.returncode, "Helm did not refuse"
        return done.stdout

    @property
    def service(self):
        return self.cluster.get("RayService", "demo-covrage")

    @property
    def image(self):
        return self.service["spec"]["rayClusterConfig"]["headGroupSpec"]["template"]["spec"]["containers"][0]["image"]

    @property
    def credentials(self):
        return self.cluster.get("Secret", "demo-covrage-credentials")["data"]

    def rotate_keys(self):
        self.cluster.patch("Secret", "demo-covrage-credentials", stringData={"write-keys": secrets.token_hex(20)})

    @property
    def claims(self):
        """The identity and the size of each claim."""
        claims = self.cluster.all("PersistentVolumeClaim")
        assert not any("deletionTimestamp" in claim["metadata"] for claim in claims)
        return {
            claim["metadata"]["name"].removeprefix("demo-covrage-"): (
                claim["metadata"]["uid"],
                claim["spec"]["resources"]["requests"]["storage"],
            )
            for claim in claims
        }


class Rendered(list):
    def __init__(self, text):
        super().__init__(filter(None, yaml.load_all(text, _NoDoubledKeys)))

    def all(self, kind):
        return [found for found in self if found["kind"] == kind]

    def one(self, kind, suffix=""):
        (found,) = [found for found in self.all(kind) if found["metadata"]["name"].endswith(suffix)]
        return found

    @property
    def cluster(self):
        return self.one("RayService")["spec"]["rayClusterConfig"]

    @property
    def serve_config(self):
        return yaml.load(self.one("RayService")["spec"]["serveConfigV2"], _NoDoubledKeys)

    @property
    def ray_pods(self):
        """Pod templates, by group."""
        workers = {group["groupName"]: group["template"] for group in self.cluster["workerGroupSpecs"]}
        return {"head": self.cluster["headGroupSpec"]["template"], **workers}

    @property
    def pods(self):
        jobs = *self.all("Job"), *(found["spec"]["jobTemplate"] for found in self.all("CronJob"))
        others = [found["spec"]["template"] for found in (*self.all("StatefulSet"), *jobs)]
        return [*self.ray_pods.values(), *others, *self.all("Pod")]


@cache
def render(variant, *assignments):
    sets = [argument for assignment in assignments for argument in ("--set", assignment)]
    return Rendered(helm("template", "demo", CHART, "-n", "video", *IMAGE, *sets, values=VARIANTS[variant]).stdout)


class _NoDoubledKeys(yaml.CSafeLoader):
    """PyYAML keeps the last of two equal keys, where Kubernetes' strict validation refuses them."""

    def construct_mapping(self, node, deep=False):
        mapping = super().construct_mapping(node, deep)
        assert len(mapping) == len(node.value), f"a key is doubled near line {node.start_mark.line}"
        return mapping
