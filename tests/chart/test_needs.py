"""`covrage cluster check` works out from the values what Helm renders from them. These tests hold the two together."""

import json
from itertools import product

import pytest

from cascade.errors import SettingsError
from serve.cluster.assignments import assigned
from serve.cluster.crowding import crowded_out
from serve.cluster.needs import Pods, clients_needed, pods_needed, secrets_needed, volumes_needed
from serve.cluster.nodes import free_nodes
from serve.cluster.permissions import verbs_needed
from serve.cluster.values import read_install
from tests.chart.helm import IMAGE, VARIANTS, helm, render

MORE = (
    "admission.cpuLimits=true,admission.diskLimits=true,admission.assignedUsers=true,pods.priorityClassName=high,"
    "global.imageRegistry=mirror.test/all,backup.enabled=true,backup.place=s3://backups,backup.existingSecret=backups,"
    "credentials.existingSecret=ours,credentials.galleryKeysSecret=tenants,huggingFace.existingSecret=hub,"
    "redis.type=bundled,httpRoute.enabled=true,milvus.bundled.securityContext.readOnlyRootFilesystem=false"
)
JUDGED = ("securityContext", "nodeSelector", "tolerations", "affinity", "runtimeClassName", "priorityClassName")


@pytest.fixture(params=[*((variant,) for variant in VARIANTS), ("paper", MORE)], ids=[*VARIANTS, "more"])
def both(request, tmp_path):
    """The values as `check` reads them, and what Helm renders from them."""
    variant, *assignments = request.param
    (tmp_path / "values.yaml").write_text(VARIANTS[variant])
    return read_install([tmp_path / "values.yaml"], [IMAGE[1], *assignments]).values, render(*request.param)


def described(pods):
    main = pods.spec["containers"][0]
    judged = {key: pods.spec.get(key) for key in JUDGED}
    return pods.count, pods.requests, pods.total("limits"), judged, main["securityContext"], main["image"].split(":")[0]


def test_the_pods(both):
    values, rendered = both
    head = rendered.ray_pods["head"]["spec"]
    kinds = [Pods("head", 1, {**head, "containers": [*head["containers"], rendered.cluster["autoscalerOptions"]]})]
    for group in rendered.cluster["workerGroupSpecs"]:
        kinds.append(Pods(f"workers.{group['groupName']}", group["replicas"], group["template"]["spec"]))
    for server in rendered.all("StatefulSet"):
        kinds.append(Pods(server["metadata"]["name"].split("-")[-1], 1, server["spec"]["template"]["spec"]))
    kinds.append(Pods("helm test", 1, rendered.one("Pod")["spec"]))
    for job in rendered.all("Job"):
        if "download" not in job["metadata"]["name"]:
            kinds.append(Pods("loadTest", 1, job["spec"]["template"]["spec"]))
    for job in rendered.all("CronJob"):
        kinds.append(Pods("backup", 1, job["spec"]["jobTemplate"]["spec"]["template"]["spec"]))
    needed = *pods_needed(values), *clients_needed(values)
    assert {pods.name: described(pods) for pods in needed} == {pods.name: described(pods) for pods in kinds}


def test_the_claims(both):
    values, rendered = both
    claims = {f"demo-covrage-{name}" for name, volume in volumes_needed(values).items() if not volume["existingClaim"]}
    assert claims == {claim["metadata"]["name"] for claim in rendered.all("PersistentVolumeClaim")}


def test_the_secrets_and_their_keys(both):
    values, rendered = both
    named = {name: set() for name in values["image"]["pullSecrets"]}

    def note(found):
        if "secretKeyRef" in found:
            named.setdefault(found["secretKeyRef"]["name"], set()).add(found["secretKeyRef"]["key"])
        if "secretRef" in found:
            named.setdefault(found["secretRef"]["name"], set())
        if "authOptions" in found:
            named.setdefault(found["authOptions"]["secretName"], set()).add("auth_token")
        return found

    json.loads(json.dumps(rendered), object_hook=note)
    made = {secret["metadata"]["name"] for secret in rendered.all("Secret")}
    assert secrets_needed(values) == {name: keys for name, keys in named.items() if name not in made}


def test_permissions_cover_each_kind_of_object(both):
    values, rendered = both
    asked = {name.partition(".")[0] for name in verbs_needed(values, brings_operator=False)}
    kinds = {found["kind"].lower() for found in rendered} - {"pod"}
    assert {f"{kind}s".replace("policys", "policies").replace("sss", "sses") for kind in kinds} <= asked


SETS = (
    r"a.b\.c=x\,y,n=-3,z=007,o=0,f=1.5,t=TRUE,u=Null,e=,eq=a=b,path=C:\\x",
    "list={a,1,true},empty={},after=x",
    "maps[0].key=team,maps[0].effect=NoSchedule,maps[2].key=b,deep[0][1]=x",
    "kept[1]=changed,list[0]=first,braces=a{b},brackets=[],spaced=a b,",
)


def test_set_is_read_as_helm_reads_it(tmp_path):
    (tmp_path / "templates").mkdir()
    (tmp_path / "Chart.yaml").write_text("{apiVersion: v2, name: echo, version: 1.0.0}")
    (tmp_path / "templates/all.yaml").write_text("{{ toJson .Values }}")
    found = given = {"kept": ["one", "two"]}
    for text in SETS:
        found = assigned(found, text)
    found = assigned(found, "tag=2,flags={true,1}", as_text=True)
    arguments = *(word for text in SETS for word in ("--set", text)), "--set-string", "tag=2,flags={true,1}"
    echoed = json.loads(helm("template", tmp_path, *arguments, values=given).stdout.splitlines()[-1])
    assert {"u": None, **echoed} == found


@pytest.mark.parametrize("text", ["policy", "=1", "a={x", "a[x]=1", "a[-1]=1", "a..b=1", "a=1,a.b=2", "a=1,a[0]=2"])
def test_a_set_that_cannot_be_read(text):
    with pytest.raises(SettingsError, match="--set"):
        assigned({}, text)


def test_crowding_agrees_with_trying_every_order_and_node():
    def stranded(waiting, nodes):
        found = set()
        for index, pods in enumerate(waiting):
            taking = [place for place, node in enumerate(nodes) if not node.refusal(pods, "gpu")]
            found |= set() if taking else {pods.name}
            for place in taking:
                after = [node.less(pods.requests) if other == place else node for other, node in enumerate(nodes)]
                found |= stranded(waiting[:index] + waiting[index + 1 :], after)
        return found

    wanted = [
        Pods(name, count, {"containers": [{"resources": {"requests": {"cpu": cpus}}}]})
        for name, count, cpus in (("small", 2, 1), ("middle", 1, 2), ("large", 1, 4))
    ]
    verdicts = set()
    for sizes in product((4, 5, 7), (2, 4, 6)):
        room = [{"allocatable": {"cpu": size, "pods": 9}} for size in sizes]
        nodes = free_nodes([{"metadata": {"name": index}, "status": each} for index, each in enumerate(room)], [])
        expected = stranded([pods for pods in wanted for _ in range(pods.count)], nodes)
        assert crowded_out(wanted, nodes, "gpu").keys() == expected, sizes
        verdicts.add(bool(expected))
    assert verdicts == {True, False}


def test_crowding_gives_up_where_there_are_too_many_placements():
    wanted = [Pods(f"kind-{n}", 30, {"containers": [{"resources": {"requests": {"cpu": 1}}}]}) for n in range(6)]
    large = {"metadata": {"name": "large"}, "status": {"allocatable": {"cpu": 170, "pods": 250}}}
    assert crowded_out(wanted[:1], free_nodes([large], []), "gpu") == {}
    assert set(crowded_out(wanted, free_nodes([large], []), "gpu").values()) == {None}
