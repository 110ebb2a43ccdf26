"""The schema of the chart's values. `python -m serve.cluster.schema` prints charts/covrage/values.schema.json."""

import json
from typing import Any, get_args

from pydantic import BaseModel

from cascade.policy import PRESETS, Policy
from cascade.settings import Settings
from cascade.settings.profiles import PROFILES, ROLES
from serve.deployments.arguments import CREDENTIAL
from serve.deployments.plan import CPU_DEPLOYMENTS

Schema = dict[str, Any]


# Secrets, and what the chart sets from values of their own.
_NOT_IN_SETTINGS = {
    *("profile", "policy", "gates", "server", "api_key", "api.read_keys", "api.write_keys", "api.gallery_keys"),
    *("milvus.uri", "milvus.token", "store.url", "store.options", "store.source_options", "service.pinned"),
    *(f"qwen.{role}.gpus" for role in ROLES),
    *(f"remote.{role}.key" for role in (*ROLES, "transcriber")),
    *(
        f"service.{name}.{key}"
        for name in (*ROLES, "transcriber", *CPU_DEPLOYMENTS)
        for key in ("min_replicas", "max_replicas", "target", "cpus", "gpus", "upscale_seconds", "downscale_seconds")
    ),
}

_TEXT: Schema = {"type": "string"}
_FILLED: Schema = {"type": "string", "minLength": 1}
_FLAG: Schema = {"type": "boolean"}
_ANY_MAP: Schema = {"type": "object"}
_LABELS: Schema = {"type": "object", "additionalProperties": _TEXT}
_MAPS: Schema = {"type": "array", "items": _ANY_MAP}
_TEXTS: Schema = {"type": "array", "items": _TEXT}
_BYTES: Schema = {"type": "string", "pattern": r"^[0-9]+(\.[0-9]+)?[MGT]i?$"}
_GROUP_NAME: Schema = {"type": "string", "pattern": "^[a-z][a-z0-9]{0,15}$"}
# `helm --set` passes a number with a decimal point as text.
_NUMBER: Schema = {"type": ["number", "string"], "minimum": 0, "pattern": r"^[0-9]+(\.[0-9]+)?$"}
_POSITIVE: Schema = {**_NUMBER, "exclusiveMinimum": 0, "pattern": r"^(0\.0*[1-9][0-9]*|[1-9][0-9]*(\.[0-9]+)?)$"}
_SHARE: Schema = {**_NUMBER, "maximum": 1, "pattern": r"^(0(\.[0-9]+)?|1(\.0+)?)$"}
_BUCKET_OPTIONS: Schema = {"type": "object", "propertyNames": {"not": {"pattern": CREDENTIAL.pattern}}}
# The chart and KubeRay select pods by these.
_OUR_LABELS = r"^(app\.kubernetes\.io/(name|instance|component|part-of|version|managed-by)$|helm\.sh/chart$|ray\.io/)"


def values_schema() -> Schema:
    schema = _map(
        # `helm upgrade --reuse-values` leaves out the defaults of a newer chart, so no new value may be required.
        {
            "admission": _map({"cpuLimits": _FLAG, "diskLimits": _FLAG, "assignedUsers": _FLAG}),
            "backup": _backup(),
            "httpRoute": _route(),
            "extraObjects": {"type": "array", "items": {"type": ["object", "string"]}},
            # A chart that holds this one may put other keys here.
            "global": {**_ANY_MAP, "properties": {"imageRegistry": {**_TEXT, "pattern": r"^([^/\s]+(/[^/\s]+)*/?)?$"}}},
        },
        image=_map(
            repository={"type": "string", "pattern": r"^(([^/\s]+/)*[^/:@\s]+)?$"},
            tag=_TEXT,
            pullPolicy=_one_of("IfNotPresent", "Always", "Never"),
            pullSecrets=_TEXTS,
        ),
        profile=_one_of(*PROFILES),
        policy=_one_of("", *PRESETS),
        gates=_gates(),
        settings=_keys_of(Settings),
        deployments=_map(
            {"transcriber": _deployment("transcriber")},
            **{name: _deployment(name) for name in (*CPU_DEPLOYMENTS, *ROLES)},
        ),
        autoscaling=_map(upSeconds=_count(0), downSeconds=_count(0)),
        workers={"type": "object", "propertyNames": _GROUP_NAME, "additionalProperties": _group(), "required": ["cpu"]},
        gpuResource={"type": "string", "pattern": r"^[a-z0-9.-]+/(gpu|mig-[0-9]+g\.[0-9]+gb)$"},
        head=_map(_placement(), cpus=_POSITIVE, memory=_BYTES, disk=_BYTES),
        pods=_map(
            {"labels": {**_LABELS, "propertyNames": {"not": {"pattern": _OUR_LABELS}}}, "priorityClassName": _TEXT},
            annotations=_LABELS,
            env={"type": "array", "items": {**_ANY_MAP, "required": ["name"]}},
            volumes=_MAPS,
            volumeMounts=_MAPS,
            startSeconds=_count(60),
            drainSeconds=_count(0),
        ),
        serviceAccount=_map({"name": _TEXT}, annotations=_LABELS),
        upgradeStrategy=_one_of("NewCluster", "None"),
        disruptionBudgets=_map(enabled=_FLAG, protectSinglePods=_FLAG),
        credentials=_map({"galleryKeysSecret": _TEXT}, existingSecret=_TEXT),
        huggingFace=_map(token=_TEXT, existingSecret=_TEXT),
        modelCache=_map({"download": _FLAG}, enabled=_FLAG, volume=_volume("ReadWriteMany", "ReadWriteOnce")),
        **_servers(),
        **_network(),
        monitoring=_map(podMonitor=_FLAG, alerts=_FLAG, dashboard=_FLAG, labels=_LABELS, slowSeconds=_count(1)),
        loadTest=_map(enabled=_FLAG, args=_TEXTS),
    )
    return {"$schema": "http://json-schema.org/draft-07/schema#", **schema, "allOf": _combinations()}


def _map(optional: dict[str, Schema] | None = None, /, **required: Schema) -> Schema:
    schema = {"type": "object", "additionalProperties": False, "properties": {**required, **(optional or {})}}
    return {**schema, "required": list(required)} if required else schema


def _one_of(*choices: Any) -> Schema:
    return {"enum": list(choices)}


def _count(least: int) -> Schema:
    return {"type": "integer", "minimum": least}


def _gates() -> Schema:
    gates = {}
    for name, field in Policy.model_json_schema()["properties"].items():
        gate = {key: field[key] for key in ("type", "enum", "minimum", "maximum") if key in field}
        if gate["type"] == "number":
            gate = _SHARE if gate.get("maximum") == 1 else _NUMBER
        elif "off" in gate.get("enum", ()):
            # YAML reads a bare `off` as false.
            gate = _one_of(*gate["enum"], False)
        gates[name] = gate
    del gates["name"]
    return _map(gates)


def _keys_of(model: type[BaseModel], prefix: str = "") -> Schema:
    """Returns a schema of a model's keys only. `covrage cluster check` and the service check the values."""
    keys: dict[str, Schema] = {}
    for name, field in model.model_fields.items():
        if prefix + name not in _NOT_IN_SETTINGS:
            kinds = (field.annotation, *get_args(field.annotation))
            section = next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
            keys[name] = _keys_of(section, f"{prefix}{name}.") if section else {}
    return _map(keys)


def _deployment(name: str) -> Schema:
    # Ray shares one GPU or takes whole ones.
    model = {"gpus": {"anyOf": [_SHARE, _count(1)]}, "workers": _GROUP_NAME} if name in ROLES else {}
    fewest = _count(0 if name in ("generator", "transcriber") else 1)
    optional = {"workers": _GROUP_NAME} if name == "transcriber" else {}
    return _map(optional, minReplicas=fewest, maxReplicas=_count(1), target=_POSITIVE, cpus=_NUMBER, **model)


def _placement() -> dict[str, Schema]:
    toleration = {**dict.fromkeys(("key", "operator", "value", "effect"), _TEXT), "tolerationSeconds": _count(0)}
    affinity = dict.fromkeys(("nodeAffinity", "podAffinity", "podAntiAffinity"), _ANY_MAP)
    tolerations = {"type": "array", "items": _map(toleration)}
    return {"nodeSelector": _LABELS, "tolerations": tolerations, "affinity": _map(affinity)}


def _group() -> Schema:
    optional = {**_placement(), "runtimeClassName": _FILLED}
    pods = {"minPods": _count(0), "maxPods": _count(1)}
    return _map(optional, **pods, cpus=_POSITIVE, memory=_BYTES, disk=_BYTES, gpus=_count(0))


def _volume(*modes: str) -> Schema:
    mode = {"accessMode": _one_of(*modes)} if modes else {}
    return _map(size=_BYTES, storageClass=_TEXT, existingClaim=_TEXT, **mode)


def _servers() -> dict[str, Schema]:
    server = {"image": _FILLED, "cpus": _POSITIVE, "memory": _BYTES, "volume": _volume()}
    optional = {**_placement(), "securityContext": _ANY_MAP}
    return {
        "milvus": _map(
            type=_one_of("bundled", "external"),
            bundled=_map(optional, user=_count(1), **server),
            external=_map(uri={"type": "string", "pattern": "^(https?://[^@]+)?$"}, existingSecret=_TEXT),
        ),
        "store": _map(
            {"sources": _map({"options": _BUCKET_OPTIONS, "existingSecret": _TEXT})},
            type=_one_of("bundled", "bucket", "volume"),
            bundled=_map(optional, **server),
            bucket=_map(
                url={"type": "string", "pattern": "^((s3|gs|az)://.+)?$"}, options=_BUCKET_OPTIONS, existingSecret=_TEXT
            ),
            volume=_volume("ReadWriteMany"),
        ),
        "redis": _map(
            type=_one_of("none", "bundled", "external"),
            bundled=_map(optional, **server),
            external=_map(address=_TEXT, existingSecret=_TEXT),
        ),
    }


def _backup() -> Schema:
    place = {"type": "string", "pattern": "^((s3|gs|az)://.+|/backup/.+)?$"}
    schedule = {"type": "string", "pattern": r"^(@[a-z]+|@every \S+|\S+( +\S+){4})$"}
    sizes = {"cpus": _POSITIVE, "memory": _BYTES}
    given = {"place": place, "options": _BUCKET_OPTIONS, "existingSecret": _TEXT, "existingClaim": _TEXT}
    return _map({"enabled": _FLAG, "schedule": schedule, **given, **sizes})


def _route() -> Schema:
    names = dict.fromkeys(("namespace", "sectionName", "group", "kind"), _TEXT)
    parents = {"type": "array", "minItems": 1, "items": _map({**names, "port": _count(1)}, name=_FILLED)}
    timeout = {"type": "string", "pattern": "^([0-9]{1,5}(h|m|s|ms)){0,4}$"}
    return _map(
        {"enabled": _FLAG, "parentRefs": parents, "hostnames": _TEXTS, "annotations": _LABELS, "timeout": timeout}
    )


def _network() -> dict[str, Schema]:
    peers = {"type": "array", "items": _map(dict.fromkeys(("podSelector", "namespaceSelector", "ipBlock"), _ANY_MAP))}
    # To Kubernetes, no peers means anyone.
    some_peers = {**peers, "minItems": 1}
    return {
        "service": _map(type=_one_of("ClusterIP", "NodePort", "LoadBalancer"), annotations=_LABELS),
        "ingress": _map({"annotations": _LABELS}, enabled=_FLAG, host=_TEXT, className=_TEXT, tlsSecret=_TEXT),
        "networkPolicy": _map(enabled=_FLAG, apiFrom=peers, operatorFrom=some_peers, metricsFrom=some_peers),
    }


def _at(path: str, schema: Schema) -> Schema:
    for key in reversed(path.split(".")):
        schema = {"properties": {key: schema}, "required": [key]}
    return schema


def _rule(why: str, when: Schema, *then: Schema) -> Schema:
    return {"description": why, "if": when, "then": {"allOf": list(then)}}


def _gpus_unless_remote(role: str, gpus: Schema) -> Schema:
    return {"if": _at(f"settings.remote.{role}.url", _FILLED), "else": _at(f"deployments.{role}.gpus", gpus)}


def _backup_rules() -> list[Schema]:
    folder, bucket = (_at("backup.place", {"pattern": start}) for start in ("^/", "^[a-z]"))
    claim = _at("backup.existingClaim", _FILLED)
    return [
        _rule("a backup needs backup.place", _at("backup.enabled", _one_of(True)), _at("backup.place", _FILLED)),
        _rule("a folder as backup.place needs backup.existingClaim", folder, claim),
        _rule("backup.existingClaim is ignored unless backup.place is under /backup", claim, folder),
        _rule(
            "without backup.options or backup.existingSecret, the backup would go to the bundled S3 server itself",
            {"allOf": [bucket, _at("store.type", _one_of("bundled"))]},
            {"anyOf": [_at("backup.options", {"minProperties": 1}), _at("backup.existingSecret", _FILLED)]},
        ),
    ]


def _combinations() -> list[Schema]:
    rules = []
    for server, kind, key in (
        ("milvus", "external", "uri"),
        ("store", "bucket", "url"),
        ("redis", "external", "address"),
    ):
        chosen, address = _at(f"{server}.type", _one_of(kind)), _at(f"{server}.{kind}.{key}", _FILLED)
        rules.append(_rule(f"{server}.type={kind} needs {server}.{kind}.{key}", chosen, address))
        rules.append(_rule(f"{server}.{kind}.{key} is ignored unless {server}.type={kind}", address, chosen))
    on_cpus = [name for name, profile in PROFILES.items() if not profile.needs_gpu]
    off_vllm = _at("settings.qwen.backend", _one_of("transformers")), _at("settings.service.family", _FILLED)
    return [
        *rules,
        *_backup_rules(),
        _rule(
            "modelCache.download needs modelCache.enabled",
            _at("modelCache.download", _one_of(True)),
            _at("modelCache.enabled", _one_of(True)),
        ),
        _rule(
            "serviceAccount.annotations are ignored with serviceAccount.name: annotate that account yourself",
            _at("serviceAccount.name", _FILLED),
            _at("serviceAccount.annotations", {"maxProperties": 0}),
        ),
        *(
            _rule(
                f"the {name} profile uses no GPU: start from values-cpu.yaml",
                _at("profile", _one_of(name)),
                *(_gpus_unless_remote(role, _one_of(0)) for role in PROFILES[name].roles),
            )
            for name in on_cpus
        ),
        _rule(
            "on vLLM, each model needs a GPU or a share of one",
            {"not": {"anyOf": [_at("profile", _one_of(*on_cpus)), *off_vllm]}},
            *(_gpus_unless_remote(role, _POSITIVE) for role in ROLES),
        ),
        _rule("an Ingress needs ingress.host", _at("ingress.enabled", _one_of(True)), _at("ingress.host", _FILLED)),
        _rule(
            "give huggingFace.token or huggingFace.existingSecret, not both",
            _at("huggingFace.token", _FILLED),
            _at("huggingFace.existingSecret", _one_of("")),
        ),
        _rule(
            "the alerts and the dashboard need monitoring.podMonitor",
            {"anyOf": [_at(f"monitoring.{key}", _one_of(True)) for key in ("alerts", "dashboard")]},
            _at("monitoring.podMonitor", _one_of(True)),
        ),
    ]


if __name__ == "__main__":
    print(json.dumps(values_schema(), indent=1))
