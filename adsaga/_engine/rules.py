"""The algorithms, as update rules of the one server."""

from dataclasses import dataclass

import numpy as np

from adsaga import _core
from adsaga._types import Indices


@dataclass(frozen=True)
class Rule:
    server_type: type[_core.GradientServer]
    keeps_table: bool = True
    synchronous: bool = False
    weighs_shards: bool = False  # whether the paper's rule has the factor w = m n_j / n
    uses_rates: bool = False
    needs_shared_rows: bool = False
    needs_one_worker: bool = False

    @property
    def allows_local_steps(self) -> bool:
        """Local steps are SAGA's steps on a worker's own table, which the other rules lack."""
        return self.keeps_table and not self.needs_shared_rows and self.server_type is not _core.IagServer

    @property
    def may_reshuffle(self) -> bool:
        """IAG takes long steps only if the ages of its table's entries are as uneven as chance makes them."""
        return self.server_type is not _core.IagServer

    def server(
        self,
        ledger: _core.Ledger,
        sizes: Indices,
        size: int,
        metric: _core.Metric | None,
        step: float,
        aided: bool,
    ) -> _core.GradientServer:
        """The paper's server; or if `aided`, one that replies after its step and weighs every shard."""
        n_rows = int(sizes.sum())
        weights = len(sizes) * sizes / n_rows if self.weighs_shards or aided else np.ones(len(sizes))
        replies_first = not (aided or self.synchronous)
        return self.server_type(ledger, size, n_rows, weights, metric, step, self.synchronous, replies_first)


RULES = {
    "adsaga": Rule(_core.AdsagaServer, weighs_shards=True, uses_rates=True),
    "adsaga_vanilla": Rule(_core.SagaServer, weighs_shards=True),
    "saga": Rule(_core.SagaServer, synchronous=True, needs_one_worker=True),
    "asaga": Rule(_core.SagaServer, needs_shared_rows=True),
    "iag": Rule(_core.IagServer),
    "sgd": Rule(_core.SgdServer, keeps_table=False),
    "minibatch_saga": Rule(_core.SagaServer, synchronous=True),
    "minibatch_sgd": Rule(_core.SgdServer, keeps_table=False, synchronous=True),
}
