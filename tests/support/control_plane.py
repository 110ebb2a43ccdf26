"""A real Kubernetes control plane on loopback: etcd, the API server, the controller manager and the scheduler.

There is no kubelet, so no container runs. tests/chart/operator.py stands in for it and for KubeRay.
"""

import json
import secrets
import ssl
import subprocess
from contextlib import ExitStack, contextmanager
from itertools import count

import httpx
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from serve.local.claims import free_port
from tests.support.components import outside_data
from tests.support.install_tools import tool
from tests.support.waiting import until

GPU = "nvidia.com/gpu"
GPU_TAINT = {"key": GPU, "value": "present", "effect": "NoSchedule"}
DEFAULT_CLASS = {"storageclass.kubernetes.io/is-default-class": "true"}
CUSTOM = {
    "RayService": "ray.io",
    "RayCluster": "ray.io",
    "PodMonitor": "monitoring.coreos.com",
    "PrometheusRule": "monitoring.coreos.com",
    "HTTPRoute": "gateway.networking.k8s.io",
}
_BUILT_IN = "apps batch policy networking.k8s.io storage.k8s.io node.k8s.io scheduling.k8s.io"
_GROUPS = (*_BUILT_IN.split(), "rbac.authorization.k8s.io", "apiextensions.k8s.io")
_numbers = count(1)


def crd(kind, schema=None):
    """The RayService has KubeRay's own schema. The other kinds accept any fields."""
    if kind == "RayService" and not schema:
        schema = json.loads(outside_data("kuberay/rayservice-v1.schema.json").read_text())
    schema = schema or {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
    group, plural = CUSTOM[kind], f"{kind.lower()}s"
    version = {"name": "v1", "served": True, "storage": True, "subresources": {"status": {}}}
    return {
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{group}", "annotations": {"api-approved.kubernetes.io": "unapproved, a test"}},
        "spec": {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{**version, "schema": {"openAPIV3Schema": schema}}],
        },
    }


class ApiError(Exception):
    def __init__(self, response):
        super().__init__(response.json().get("message"))
        self.code = response.status_code


class ControlPlane:
    def __init__(self, folder, port):
        self.folder, self.url, self.token = folder, f"https://127.0.0.1:{port}", secrets.token_hex(16)
        self.certificate = folder / "certs/apiserver.crt"
        self.kinds = {kind: (f"{group}/v1", f"{kind.lower()}s", True) for kind, group in CUSTOM.items()}
        """For each kind: its API version, its plural, and whether it is namespaced."""
        self._http = None

    def request(self, method, path, body=None, **query):
        """Returns None for a 404, and raises ApiError for any other failure. PATCH is a merge patch."""
        headers = {"Content-Type": "application/merge-patch+json"} if method == "PATCH" else {}
        response = self._http.request(method, path, json=body, params=query, headers=headers)
        if response.status_code == 404 and method != "POST":
            return None
        if response.is_error:
            raise ApiError(response)
        return response.json()

    def kubeconfig(self, namespace="default", token=None, url=None):
        """Writes a kubeconfig, by default an administrator's. Its context `other` has the namespace `elsewhere`."""
        server = {"server": url or self.url, "certificate-authority": str(self.certificate)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token or self.token}}],
            "contexts": [
                {"name": name, "context": {"cluster": "test", "user": "test", "namespace": usual}}
                for name, usual in (("test", namespace), ("other", "elsewhere"))
            ],
        }
        path = self.folder / f"kubeconfig-{next(_numbers)}"
        path.write_text(json.dumps(config))
        path.chmod(0o600)
        return path

    def connect(self):
        """Returns whether the API server is ready, and if so learns its kinds."""
        try:
            self._http = self._http or httpx.Client(
                base_url=self.url,
                verify=ssl.create_default_context(cafile=self.certificate),
                headers={"Authorization": f"Bearer {self.token}"},
                trust_env=False,
                timeout=60,
            )
            if self._http.get("/readyz").is_error:
                return False
        except (OSError, httpx.TransportError):
            return False
        for version in ("v1", *(f"{group}/v1" for group in _GROUPS)):
            for found in self.request("GET", _root(version))["resources"]:
                if "/" not in found["name"]:
                    self.kinds[found["kind"]] = version, found["name"], found["namespaced"]
        return True

    def disconnect(self):
        if self._http:
            self._http.close()


def _root(version):
    return "/api/v1" if version == "v1" else f"/apis/{version}"


class Namespace:
    """One namespace of the control plane, as its administrator sees it. Cluster-wide kinds go through it too."""

    def __init__(self, plane, name):
        self.plane, self.namespace = plane, name
        self.kubeconfig = plane.kubeconfig(name)
        self._cluster_wide = []

    def path(self, kind, *rest):
        version, plural, namespaced = self.plane.kinds[kind]
        return "/".join([_root(version), *(("namespaces", self.namespace) if namespaced else ()), plural, *rest])

    def create(self, found, **query):
        version, _, namespaced = self.plane.kinds[kind := found["kind"]]
        created = self.plane.request("POST", self.path(kind), {"apiVersion": version, **found}, **query)
        if not namespaced:
            self._cluster_wide.append((kind, created["metadata"]["name"]))
        return created

    def add(self, kind, name, labels=None, annotations=None, **fields):
        metadata = {"name": name, "labels": labels, "annotations": annotations}
        return self.create({"kind": kind, "metadata": metadata, **fields})

    def get(self, kind, name):
        return self.plane.request("GET", self.path(kind, name))

    def all(self, kind, labels=""):
        found = self.plane.request("GET", self.path(kind), labelSelector=labels)["items"]
        return [{"kind": kind, **item} for item in found]

    def patch(self, kind, name, *subresource, **fields):
        return self.plane.request("PATCH", self.path(kind, name, *subresource), fields)

    def delete(self, kind, *name):
        """Deletes one object, or without a name all of the kind. Pods get no grace period."""
        self.plane.request("DELETE", self.path(kind, *name), gracePeriodSeconds=0, propagationPolicy="Background")

    def add_node(self, name, cpu="7910m", memory="29Gi", gpus=0, resource=GPU, labels=None, disk="500Gi", **spec):
        """Adds or replaces a ready node. One with GPUs has the label that NVIDIA's operator gives it, and no taint."""
        room = {"cpu": cpu, "memory": memory, "ephemeral-storage": disk, "pods": "110"}
        usual = {"kubernetes.io/hostname": name}
        if gpus:
            room[resource], usual["nvidia.com/gpu.present"] = str(gpus), "true"
        status = {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]}
        self.delete("Node", name)
        return self.add("Node", name, {**usual, **(labels or {})}, spec=spec, status=status)

    def add_nodes(self, cpu_nodes=2, gpu_nodes=3, taints=(GPU_TAINT,)):
        """By default, just enough for the default values."""
        for number in range(cpu_nodes):
            self.add_node(f"cpu-{number}")
        for number in range(gpu_nodes):
            self.add_node(f"gpu-{number}", memory="58Gi", gpus=1, taints=list(taints))

    def add_storage_class(self, name="disk", default=True, provisioner="ebs.csi.aws.com", **fields):
        fields = {"volumeBindingMode": "WaitForFirstConsumer", "allowVolumeExpansion": True, **fields}
        self.delete("StorageClass", name)
        self.add(
            "StorageClass", name, annotations=DEFAULT_CLASS if default else None, provisioner=provisioner, **fields
        )

    def provision(self):
        """Does a provisioner's work: makes a volume for each claim that the scheduler has chosen a node for."""
        for claim in self.all("PersistentVolumeClaim"):
            metadata, spec = claim["metadata"], claim["spec"]
            name = f"pvc-{metadata['uid']}"
            chosen = "volume.kubernetes.io/selected-node" in metadata.get("annotations", {})
            if chosen and not spec.get("volumeName") and not self.get("PersistentVolume", name):
                volume = {
                    "capacity": spec["resources"]["requests"],
                    "accessModes": spec["accessModes"],
                    "storageClassName": spec["storageClassName"],
                    "claimRef": {key: metadata[key] for key in ("name", "namespace", "uid")},
                    "csi": {"driver": "disk.test", "volumeHandle": name},
                }
                self.add("PersistentVolume", name, spec=volume)

    def user(self, *cluster_roles, rules=None, cluster_rules=None):
        """Returns the kubeconfig of a new user, who has these roles and `rules` in the namespace."""
        name = f"user-{next(_numbers)}"
        self.add("ServiceAccount", name)
        subjects = [{"kind": "ServiceAccount", "name": name, "namespace": self.namespace}]
        grants = [("RoleBinding", "ClusterRole", role) for role in cluster_roles]
        for kind, given in (("Role", rules), ("ClusterRole", cluster_rules)):
            if given:
                self.add(kind, name, rules=given)
                grants.append((f"{kind}Binding", kind, name))
        for binding, kind, role in grants:
            self.add(binding, f"{name}-{role}", subjects=subjects, roleRef={"kind": kind, "name": role})
        token = self.plane.request("POST", self.path("ServiceAccount", name, "token"), {"spec": {}})["status"]["token"]
        return self.plane.kubeconfig(self.namespace, token)

    def clear(self):
        """Removes whatever could take room from a later test, and the cluster-wide objects that were made here."""
        for service in self.all("RayService"):
            self.patch("RayService", service["metadata"]["name"], metadata={"finalizers": None})
        for kind in ("RayService", "RayCluster", "CronJob", "Job", "Deployment", "ReplicaSet", "StatefulSet", "Pod"):
            self.delete(kind)
        while self._cluster_wide:
            self.delete(*self._cluster_wide.pop())


@contextmanager
def namespace(plane):
    """A new namespace. It is emptied and not deleted, which would keep the controllers busy for seconds."""
    made = Namespace(plane, f"video-{next(_numbers)}")
    plane.request("POST", made.path("Namespace"), {"metadata": {"name": made.namespace}})
    until(lambda: made.get("ServiceAccount", "default"), what="the controller manager")
    try:
        yield made
    finally:
        made.clear()


@contextmanager
def _running(folder, name, **options):
    """Yields a function that fails, with the end of the log, if the program has ended."""
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    log = folder / f"{name}.log"
    with log.open("w") as output:
        process = subprocess.Popen([tool(name), *flags], cwd=folder, env={}, stdout=output, stderr=output)

    def alive():
        assert process.poll() is None, f"{name} ended: {log.read_text()[-2000:]}"
        return True

    try:
        yield alive
    finally:
        process.kill()
        process.wait()


@contextmanager
def running_control_plane(folder):
    crds = [crd(kind) for kind in CUSTOM]
    clients, peers, port = (free_port("127.0.0.1", 0) for _ in range(3))
    plane, etcd = ControlPlane(folder, port), f"http://127.0.0.1:{clients}"
    (folder / "tokens.csv").write_text(f"{plane.token},admin,1,system:masters\n")
    (folder / "sa.key").write_bytes(
        ec.generate_private_key(ec.SECP256R1()).private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
        )
    )
    with ExitStack() as stack:

        def start(name, **options):
            return stack.enter_context(_running(folder, name, **options))

        stored = start(
            "etcd",
            listen_client_urls=etcd,
            advertise_client_urls=etcd,
            listen_peer_urls=f"http://127.0.0.1:{peers}",
            unsafe_no_fsync="true",
            heartbeat_interval=20,
            election_timeout=100,
        )
        served = start(
            "kube-apiserver",
            etcd_servers=etcd,
            bind_address="127.0.0.1",
            advertise_address="127.0.0.1",
            secure_port=port,
            endpoint_reconciler_type="none",
            cert_dir="certs",
            token_auth_file="tokens.csv",
            authorization_mode="RBAC",
            service_account_key_file="sa.key",
            service_account_signing_key_file="sa.key",
            service_account_issuer="https://kubernetes.default.svc",
            service_cluster_ip_range="10.96.0.0/16",
            # It taints a new node until the node lifecycle controller, which needs kubelets, has seen it.
            disable_admission_plugins="TaintNodesByCondition",
        )
        stack.callback(plane.disconnect)
        until(lambda: stored() and served() and plane.connect(), what="the API server")
        # The garbage collector looks for new kinds only twice a minute, so they come first.
        admin = Namespace(plane, "default")
        for definition in crds:
            admin.create(definition)
        groups = {f"/apis/{group}/v1" for group in CUSTOM.values()}
        until(lambda: all(plane.request("GET", group) for group in groups), what="the custom resources")
        controlled = start(
            "kube-controller-manager",
            kubeconfig=admin.kubeconfig,
            secure_port=0,
            leader_elect="false",
            service_account_private_key_file="sa.key",
            root_ca_file=plane.certificate,
            controllers="*,-node-lifecycle-controller",
            kube_api_qps=500,
            kube_api_burst=500,
        )
        scheduling = {
            "apiVersion": "kubescheduler.config.k8s.io/v1",
            "kind": "KubeSchedulerConfiguration",
            "clientConnection": {"kubeconfig": str(admin.kubeconfig)},
            "leaderElection": {"leaderElect": False},
            "podMaxBackoffSeconds": 1,
        }
        (folder / "scheduler.json").write_text(json.dumps(scheduling))
        scheduled = start("kube-scheduler", config="scheduler.json", secure_port=0)
        until(lambda: controlled() and scheduled() and admin.get("ServiceAccount", "default"), what="the controllers")
        yield plane
