"""Helm and `covrage cluster check` refuse the same values, and name the key."""

import json

import pytest

from cascade.errors import SettingsError
from serve.cluster.needs import pods_needed
from serve.cluster.schema import values_schema
from serve.cluster.values import read_install
from tests.chart.helm import CHART, IMAGE, helm, render

REFUSED = {
    "profle=lite": "profle",
    "profile=huge": "profile",
    "workers.cpu.memroy=8Gi": "memroy",
    "head.affinity.nodeAfinity.a=b": "nodeAfinity",
    "workers.cpu.memory=8GB": "memory",
    "workers.rerankr.gpus=2": "rerankr",
    "deployments.rerankr.maxReplicas=2": "rerankr",
    "gates.bypas_margin=0.3": "bypas_margin",
    "gates.confident_score=1.5": "confident_score",
    "gates.verify=sometimes": "verify",
    "settings.limits.tpo=5": "tpo",
    "settings.milvus.token=hunter2": "token",
    "settings.remote.generator.key=hunter2": "key",
    "settings.service.reranker.max_replicas=9": "max_replicas",
    "store.bucket.options.secret_access_key=hunter2": "secret_access_key",
    "image.repository=example/covrage:latest": "repository",
    "milvus.type=external": "uri",
    "milvus.external.uri=http://milvus.test": "type",
    "store.type=bucket": "url",
    "store.type=volume store.volume.accessMode=ReadWriteOnce": "accessMode",
    "redis.type=external": "address",
    "ingress.enabled=true": "host",
    "monitoring.alerts=true": "podMonitor",
    "huggingFace.token=a huggingFace.existingSecret=b": "existingSecret",
    "profile=lite": "gpu",
    "profile=siglip": "gpu",
    "deployments.embedder.gpus=0": "gpu",
    "deployments.embedder.gpus=1.5": "gpus",
    "deployments.embedder.minReplicas=0": "minReplicas",
    "deployments.reranker.minReplicas=5": "minReplicas is above maxReplicas",
    "deployments.reranker.gpus=2": "workers.reranker",
    "deployments.reranker.workers=cpu": "workers.cpu",
    "deployments.reranker.workers=large": "no workers.large",
    "deployments.ingestion.cpus=5": "workers.cpu",
    "deployments.reranker.minReplicas=3 workers.reranker.maxPods=2": "maxPods is 2",
    "workers.cpu.minPods=9": "maxPods is 8",
    "settings.qwen.reranker.tensor_parallel=2": "tensor_parallel",
    r"pods.labels.app\.kubernetes\.io/component=a": "app.kubernetes.io/component",
    "serviceAccount.name=a serviceAccount.annotations.a=b": "annotations",
    "global.imageRegistry=https://mirror.test": "imageRegistry",
    "httpRoute.timeout=1d": "timeout",
    "modelCache.download=true": "enabled",
    "backup.enabled=true": "place",
    "backup.schedule=nightly": "schedule",
    "backup.place=/backup/video": "existingClaim",
    "backup.place=s3://elsewhere": "existingSecret",
}


def test_the_committed_schema_is_current():
    committed = json.loads((CHART / "values.schema.json").read_text())
    assert committed == values_schema(), "run: python -m serve.cluster.schema > charts/covrage/values.schema.json"


@pytest.mark.parametrize(("assignments", "named"), REFUSED.items())
def test_typos_and_impossible_combinations(assignments, named):
    done = helm("template", CHART, *IMAGE, "--set", ",".join(assignments.split()), check=False)
    assert done.returncode and named in done.stdout, done.stdout
    with pytest.raises(SettingsError, match=f"(?i){named}"):
        pods_needed(read_install([], assignments.split()).values)


def test_the_chart_asks_for_an_image():
    done = helm("template", CHART, check=False)
    assert done.returncode and "image.repository is required" in done.stdout


@pytest.mark.parametrize("release", ["r" * 38, "1st", "v1.2"])
def test_a_release_name_that_kuberay_or_kubernetes_would_refuse(release):
    done = helm("template", release, CHART, *IMAGE, check=False)
    assert done.returncode and "cannot use the name" in done.stdout


def test_check_reads_set_as_helm_does():
    assignment = r"workers.cpu.nodeSelector.example\.com/pool=a\,b,workers.cpu.cpus=8,modelCache.enabled=true"
    values, pod = read_install([], [assignment]).values, render("paper", assignment).ray_pods["cpu"]["spec"]
    assert values["workers"]["cpu"]["nodeSelector"] == pod["nodeSelector"] == {"example.com/pool": "a,b"}
    assert (values["workers"]["cpu"]["cpus"], values["modelCache"]["enabled"]) == (8, True)


def test_check_also_reads_the_values_of_settings():
    with pytest.raises(SettingsError, match=r"limits\.top"):
        read_install([], ["settings.limits.top=lots"])
