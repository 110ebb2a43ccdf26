"""Ray copies this module by value into every caller, so any state must live in another."""

import random
from typing import Any

from ray.serve.request_router import PendingRequest, ReplicaID, RequestRouter, RunningReplica

from serve.deployments.pools import pool


class PoolRouter(RequestRouter):  # type: ignore[misc]
    """Tells the caller's pool which replicas are alive, and sends a call to the one that it names if that has room."""

    def initialize_state(self, **_: Any) -> None:
        self._publish()

    def update_replicas(self, replicas: list[RunningReplica]) -> None:
        super().update_replicas(replicas)
        self._publish()

    def on_replica_actor_died(self, replica_id: ReplicaID) -> None:
        super().on_replica_actor_died(replica_id)
        self._publish()

    async def choose_replicas(
        self, candidate_replicas: list[RunningReplica], pending_request: PendingRequest
    ) -> list[list[RunningReplica]]:
        # Without this, Ray asks again at once for as long as every replica is full.
        pending_request.routing_context.should_backoff = True
        wanted = pending_request.metadata.session_id
        named = [replica for replica in candidate_replicas if replica.replica_id.unique_id == wanted]
        others = [replica for replica in candidate_replicas if replica not in named]
        # Within a group Ray takes the shortest queue, and the first among equals.
        random.shuffle(others)
        return [named, others]

    def _publish(self) -> None:
        pool(self.app_name, self._deployment_id.name).update([replica.unique_id for replica in self.curr_replicas])
