"""Routes calls to replicas. Ray copies this module by value into every caller, so state must live elsewhere."""

import random
from typing import Any

from ray.serve.request_router import PendingRequest, ReplicaID, RequestRouter, RunningReplica

from serve.calls.pools import Pool, pool


class PoolRouter(RequestRouter):  # type: ignore[misc]
    """Tells the caller's pool which replicas are alive, and sends a call to its preferred replica if that has room."""

    def initialize_state(self, **_: Any) -> None:
        self._publish()

    def update_replicas(self, replicas: list[RunningReplica]) -> None:
        staying = {replica.replica_id for replica in replicas}
        for leaving in (self.curr_replicas[name] for name in self.curr_replicas.keys() - staying):
            self._hang_up(leaving)
        super().update_replicas(replicas)
        self._publish()

    def on_replica_actor_died(self, replica_id: ReplicaID) -> None:
        if dead := self.curr_replicas.get(replica_id):
            self._hang_up(dead)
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

    def _hang_up(self, replica: RunningReplica) -> None:
        """Closes the replica's channel after it drains. If its machine has vanished, gRPC calls would wait for ever."""
        if replica._channel is not None:
            self._pool.after_draining(replica._channel.close)

    @property
    def _pool(self) -> Pool:
        return pool(self.app_name, self._deployment_id.name)

    def _publish(self) -> None:
        self._pool.update([replica.unique_id for replica in self.curr_replicas])
