"""A prober's channel over the simulator, to a listener whose clock is wrong."""

import random

from nettimer_py.probe import schedules
from nettimer_py.probe.ledger import Ledger
from nettimer_py.probe.protocol import Arrival
from nettimer_py.simulator.capture import Clock
from nettimer_py.simulator.path import Path


class Simulated:
    def __init__(self, path, seed=0):
        self.ledger, self._path, self._rng = Ledger(), Path(path, seed), random.Random(seed)
        self._nodes, self._now_s, self._waiting = len(path) + 1, 0.0, []
        self.trains = []

    def _emit(self, shot, train_gap_ns=None):
        serials = self.ledger.sent(shot, Clock().read_ns(self._now_s), train_gap_ns)
        for serial, probe in zip(serials, shot, strict=True):
            times = self._path.send(self._now_s, *probe)
            self._now_s += (train_gap_ns or 0) / 1e9
            if len(times) == self._nodes:
                self._waiting.append(Arrival(serial, Clock(-900, 40).read_ns(times[-1]), 60, True))
        return serials

    def send(self, shot):
        serials = self._emit(shot)
        self._now_s += schedules.gap_s(shot, 200e3, self._rng)
        return serials

    def send_train(self, plan):
        self._now_s += 8 * sum(probe.size_bytes for probe in plan.probes) / 200e3
        first = self._emit(plan.burst, 10_000).start
        for gap_s in plan.gaps_s:
            self._now_s += gap_s
            self._emit((plan.trailer,), 0)
        self._now_s += 3
        self.collect()
        self.trains.append(range(first, self.ledger.next_serial))
        return self.trains[-1]

    def collect(self):
        self.ledger.arrived(self._waiting)
        self._waiting = []
