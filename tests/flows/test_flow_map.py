"""The store of what two captures have shown of each flow."""

import numpy as np
import pytest

from nettimer_py.flows.two_ends import flow_map
from nettimer_py.flows.two_ends.waiting import ROLE


@pytest.mark.parametrize("seed", range(5))
def test_the_latest_values_are_kept_and_the_longest_unused_forgotten(seed):
    rng, store, latest = np.random.default_rng(seed), flow_map.FlowMap(np.dtype("i8"), most=320), {}
    hashes = rng.integers(2**64, size=1000, dtype=np.uint64)
    for turn in range(1, 400):
        flows = rng.choice(hashes, rng.integers(1, 9))
        values = 10 * turn + np.arange(len(flows))
        store.put(flows, values)
        latest |= zip(flows.tolist(), values.tolist(), strict=True)
        known = np.array(sorted(latest, key=latest.get, reverse=True), np.uint64)
        found, right = store.get(known), np.array([latest[flow] for flow in known.tolist()])
        assert (found[:300] == right[:300]).all() and not found[350:].any()
        assert ((found == right) | (found == 0)).all()
    assert len(latest) > 700 and not store.get(hashes + np.uint64(1)).any()


@pytest.mark.parametrize("seed", range(5))
def test_a_role_comes_back_as_it_was_last_put_with_or_without_ends(seed):
    rng, store, latest = np.random.default_rng(seed), flow_map.RoleMap(), np.zeros(100, ROLE)
    for _ in range(200):
        flows, roles = rng.choice(100, 5, replace=False), np.zeros(5, ROLE)
        roles["mark"], roles["has_ends"] = rng.integers(1, 3, 5), rng.random(5) < 0.3
        for name in ("src_low", "dst_high", "dport"):
            roles[name] = rng.integers(1, 2**16, 5) * roles["has_ends"]
        store.put(flows.astype(np.uint64), roles)
        latest[flows] = roles
        assert (store.get(np.arange(100, dtype=np.uint64)) == latest).all()
