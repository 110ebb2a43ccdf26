"""Whether the storage classes, claims, Secrets and other objects that the values name are there."""

import re
from collections.abc import Iterator
from urllib.parse import urlsplit

from cascade.common.urls import BUCKET_SCHEMES
from cascade.settings.api import Api
from serve.cluster.kube import Object, dig
from serve.cluster.needs import secrets_needed, volumes_needed
from serve.cluster.survey import Result, Survey

# Block storage and local disks, which only one node can mount.
_ONE_NODE_ONLY = re.compile(r"ebs|pd\.csi|gce-pd|disk\.csi|azure-disk|local-path|hostpath|cinder|rbd|dobs")


def storage(survey: Survey) -> Iterator[Result]:
    cluster, volumes = survey.cluster, volumes_needed(survey.values)
    claims = {name: volume["existingClaim"] for name, volume in volumes.items()}
    if dig(survey.values, "backup", "enabled"):
        claims["backup"] = survey.values["backup"].get("existingClaim")
    for volume in survey.values["pods"]["volumes"]:
        claims[f"pods.volumes {volume.get('name')}"] = dig(volume, "persistentVolumeClaim", "claimName")
    for name, claim in claims.items():
        if claim:
            there = cluster.get(cluster.local(f"persistentvolumeclaims/{claim}"))
            yield "ok" if there else "failed", f"{name}: the claim {claim} is {'there' if there else 'missing'}"
    new = {name: volume for name, volume in volumes.items() if not volume["existingClaim"]}
    classes = cluster.items("/apis/storage.k8s.io/v1/storageclasses") if new else []
    for name, volume in new.items():
        level, detail = _storage_class(volume, classes)
        yield level, f"{name}: {detail}"


def _storage_class(volume: Object, classes: list[Object]) -> Result:
    names = {found["metadata"]["name"]: found for found in classes}
    mark = "storageclass.kubernetes.io/is-default-class"
    usual = next((name for name, found in names.items() if dig(found, "metadata", "annotations", mark) == "true"), "")
    name = volume["storageClass"] or usual
    if name not in names:
        lacking = f"storage class {name}" if name else "default storage class"
        return "failed", f"there is no {lacking}; the cluster has {', '.join(names) or 'none'}"
    if volume.get("accessMode") == "ReadWriteMany" and _ONE_NODE_ONLY.search(names[name].get("provisioner", "")):
        return "failed", f"storage class {name} ({names[name]['provisioner']}) does not offer ReadWriteMany"
    return "ok", f"{volume['size']} of storage class {name}"


def references(survey: Survey) -> Iterator[Result]:
    cluster, values = survey.cluster, survey.values
    if not values["image"]["repository"]:
        yield "warning", "image.repository is not set, and helm install will ask for it"
    store = values["store"]
    if store["type"] == "bundled" and not any(store.get("sources", {}).values()):
        for source in Api(**values["settings"].get("api", {})).fetch_from:
            if (url := urlsplit(source)).scheme in BUCKET_SCHEMES and url[:2] != ("s3", "covrage"):
                yield "warning", f"{source} will be looked for on the bundled S3 server: see store.sources"
    for name, keys in secrets_needed(values).items():
        if not (secret := cluster.get(cluster.local(f"secrets/{name}"))):
            yield "failed", f"there is no Secret {name} in the namespace {cluster.namespace}"
        elif lacking := keys - dig(secret, "data", default={}).keys():
            yield "failed", f"the Secret {name} lacks the key{'s' * (len(lacking) > 1)} {', '.join(sorted(lacking))}"
    maps = (volume["configMap"] for volume in values["pods"]["volumes"] if volume.get("configMap"))
    named = [("ConfigMap", source.get("name")) for source in maps if not source.get("optional")]
    for kind, name in (*named, ("ServiceAccount", values["serviceAccount"].get("name"))):
        if name and not cluster.get(cluster.local(f"{kind.lower()}s/{name}")):
            yield "failed", f"there is no {kind} {name} in the namespace {cluster.namespace}"
    if not survey.can_dry_run:
        yield from _classes(survey)


def _classes(survey: Survey) -> Iterator[Result]:
    """Looks for the classes whose absence a dry run would have shown."""
    for kind, key, group in (
        ("RuntimeClass", "runtimeClassName", "node.k8s.io"),
        ("PriorityClass", "priorityClassName", "scheduling.k8s.io"),
    ):
        for name in sorted({pods.spec[key] for pods in survey.pods if key in pods.spec}):
            if not survey.cluster.get(f"/apis/{group}/v1/{kind.lower()}es/{name}"):
                yield "failed", f"there is no {kind} {name}"
