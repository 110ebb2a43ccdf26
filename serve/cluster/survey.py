"""What the checks share: the values, the release to upgrade, and the pods as the cluster would admit them."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Literal

from cascade.errors import ForbiddenError, InputError
from serve.cluster.kube import OURS, RELEASE, Cluster, Object, label
from serve.cluster.needs import Pods, clients_needed, pods_needed
from serve.cluster.values import Install

Level = Literal["ok", "warning", "failed"]
Result = tuple[Level, str]


class Survey:
    def __init__(self, cluster: Cluster, install: Install, release: str | None) -> None:
        self.cluster, self.values, self.brings_operator = cluster, install.values, install.brings_operator
        self.named = release
        # Impossible values are refused here, before the cluster is asked anything.
        self._wanted = pods_needed(self.values), clients_needed(self.values)

    @cached_property
    def services(self) -> dict[str | None, Object]:
        """The namespace's RayServices, by release."""
        with suppress(ForbiddenError):
            found = self.cluster.items(self.cluster.local("rayservices", "ray.io"), labelSelector=OURS)
            return {label(service, RELEASE): service for service in found}
        return {}

    @cached_property
    def release(self) -> str | None:
        """The release that was named, or else the only one in the namespace."""
        return self.named or (next(iter(self.services)) if len(self.services) == 1 else None)

    def owns(self, found: Object) -> bool:
        here = found["metadata"].get("namespace") == self.cluster.namespace
        return bool(self.release) and here and label(found, RELEASE) == self.release

    @cached_property
    def namespace_exists(self) -> bool:
        with suppress(ForbiddenError):
            return bool(self.cluster.get(f"/api/v1/namespaces/{self.cluster.namespace}"))
        return True

    @cached_property
    def can_dry_run(self) -> bool:
        return self.namespace_exists and self.cluster.may("create", "pods")

    @property
    def pods(self) -> list[Pods]:
        """The pods that start with the release, with whatever admission adds, such as a LimitRange's defaults."""
        return [self._admitted[pods.name][0] for pods in self._wanted[0]]

    @property
    def clients(self) -> list[Pods]:
        return [self._admitted[pods.name][0] for pods in self._wanted[1]]

    @property
    def refusals(self) -> dict[str, str]:
        """Why the API server would refuse each kind of pod that it would."""
        return {name: cause for name, (_, cause) in self._admitted.items() if cause}

    @cached_property
    def _admitted(self) -> dict[str, tuple[Pods, str | None]]:
        return {pods.name: self._dry_run(pods) for kinds in self._wanted for pods in kinds}

    def _dry_run(self, pods: Pods) -> tuple[Pods, str | None]:
        if not self.can_dry_run:
            return pods, None
        labels = {**self.values["pods"].get("labels", {}), "app.kubernetes.io/part-of": "covrage"}
        new = {"metadata": {"generateName": "covrage-check-", "labels": labels}, "spec": pods.spec}
        try:
            return replace(pods, spec=self.cluster.dry_run(self.cluster.local("pods"), new)["spec"]), None
        except InputError as error:
            return pods, str(error)
