"""Candidate rates with all that is known around them, in the form that the rules read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.facts import Facts, Holds
from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.auto.features.extract import Features
from nettimer_py.flows.samples import Blocks

Numbers = NDArray[Any]


@dataclass(frozen=True)
class Candidates:
    """Every method and property gives an array with one element for each of `modes`."""

    batch: Blocks
    features: Features
    series_facts: Facts  # of each of `features.series`
    modes: NDArray[np.void]  # all of `features.modes`, or each block's chosen one
    posterior: NDArray[np.void] | None = None  # of chosen ones: a POSTERIOR for each

    def chosen(self, posterior: NDArray[np.void]) -> "Candidates":
        modes = self.features.modes.take(posterior["chosen"])
        return replace(self, modes=modes, posterior=posterior)

    def series(self, field: str) -> Numbers:
        """A field of records.SERIES: of the data packets or the ACKs that showed the rate."""
        return self.features.series[field][self.modes["series"]]

    def block(self, field: str) -> Numbers:
        """A field of flows.samples.BLOCK."""
        return self.batch.blocks[field][self.modes["block"]]

    def fitted(self, field: str) -> Numbers:
        """A field of model.posterior.POSTERIOR."""
        assert self.posterior is not None
        return self.posterior[field]

    @property
    def facts(self) -> Facts:
        return self.series_facts[self.modes["series"]]

    def has(self, facts: int) -> Holds:
        """Whether any of these facts was established."""
        return np.not_equal(self.facts & facts, 0)

    @property
    def probability(self) -> Numbers:
        return self.fitted("probability")

    @property
    def from_acks(self) -> Holds:
        return self.modes["from_acks"]

    @property
    def rate_bps(self) -> Numbers:
        return 8e9 / self.modes["ns_per_byte"]

    @property
    def packet_ns(self) -> Numbers:
        """How long a full packet takes at the candidate's rate."""
        return np.multiply(self.modes["ns_per_byte"], self.series("segment_bytes"))

    @property
    def pairs(self) -> Numbers:
        return self.series("pairs")

    @property
    def support(self) -> Numbers:
        """How many of those pairs had this rate."""
        return self.modes["near"][:, records.PAIRS]

    @property
    def over_plateau(self) -> Numbers:
        """The rate as a multiple of the throughput at which the link's flows mostly ran."""
        return np.divide(self.series("plateau_ns_per_byte"), self.modes["ns_per_byte"])

    @property
    def sustained_bps(self) -> Numbers:
        """What the link surely carried. Data that passed the capture point may yet wait or be
        lost, so of the data's rate and the ACKs' the lower counts."""
        ns_per_byte = self.features.series["sustained_ns_per_byte"].reshape(-1, 2).max(axis=1)
        # Packets that all have one timestamp prove no rate.
        return (8e9 / np.where(ns_per_byte > 0, ns_per_byte, np.inf))[self.modes["block"]]
