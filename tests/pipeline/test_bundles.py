"""Small batches are judged together, but never so many that memory grows with their number."""

import numpy as np
import pytest

from nettimer_py.flows.samples import BLOCK, SAMPLE, Blocks
from nettimer_py.pipeline.bundles import Bundler
from nettimer_py.runtime.workers import Workers


def batch_of(count, size):
    blocks = np.zeros(count, BLOCK)
    blocks["start"] = np.arange(count) * size
    blocks["stop"] = blocks["start"] + size
    return Blocks(blocks, np.zeros(count * size, SAMPLE))


@pytest.mark.parametrize(("size", "most_blocks"), [(1, 4000), (10, 1000), (200, 400)])
def test_a_bundle_of_short_blocks_is_full_before_its_samples_fill_it(size, most_blocks):
    workers = Workers(1, "test")
    bundler = Bundler(lambda batch: batch.blocks, workers, may_wait=True)
    bundles = {id(one): one for one in (bundler.add(batch_of(50, size)) for _ in range(100))}
    judged = [len(bundle.result()) for bundle in bundles.values()]
    workers.close()
    assert sum(judged) == 5000
    assert most_blocks / 2 < max(judged) <= most_blocks
