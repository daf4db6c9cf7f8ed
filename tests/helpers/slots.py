"""Slotted queues run slot by slot, packet counts only: the oracle for the computed laws."""

import numpy as np

WARM_UP_SLOTS = 1500


def through_queue(apart, draw, rng, equal=False):
    """Each pair's separation after a queue of its own, whose arrivals `draw` gives."""
    count = len(apart)
    queued = np.zeros(min(count, 4000), int)
    found = []  # the queue as a slot begins, before its arrivals, at instants far apart
    for slot in range(WARM_UP_SLOTS + 60 * (count // len(queued) + 1)):
        queued = np.maximum(queued + draw(rng, len(queued)) - 1, 0)
        if slot >= WARM_UP_SLOTS and slot % 60 == 0:
            found.append(queued)
    queued = np.concatenate(found)[:count]
    leaves = np.zeros((2, count), int)
    for slot in range(apart.max() + 1):
        batch = draw(rng, count)
        ahead = queued + (rng.integers(batch + 1) if equal else batch)
        joins = np.array([np.full(count, slot == 0), apart == slot])
        leaves = np.where(joins, slot + ahead, leaves)
        queued = np.maximum(queued + batch + joins.sum(axis=0) - 1, 0)
    return leaves[1] - leaves[0]


def separations(loads, parents, count, seed=0, equal=False, spacing=1, delays=None, law=None):
    rng, out = np.random.default_rng(seed), {-1: np.full(count, spacing)}
    for queue, (load, parent) in enumerate(zip(loads, parents, strict=True)):
        apart = out[parent]
        if probabilities := (delays or {}).get(queue):
            first, second = rng.choice(len(probabilities), (2, count), p=probabilities)
            apart = np.maximum(apart + second - first, 1)

        def draw(rng, size, load=load):
            return rng.choice(len(law(load)), size, p=law(load)) if law else rng.poisson(load, size)

        out[queue] = through_queue(apart, draw, rng, equal)
    return np.column_stack([out[queue] for queue in range(len(loads)) if queue not in parents])
