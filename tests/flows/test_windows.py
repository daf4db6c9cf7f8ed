"""A row's windows do not depend on how its blocks are dealt into batches."""

import numpy as np
import pytest
from support import links

from nettimer_py.capacity.estimate import ESTIMATE
from nettimer_py.flows.samples import Blocks
from nettimer_py.flows.windows import Windows
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.periods.slices import Findings
from nettimer_py.pipeline.pipeline import Pipeline
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.simulator.traffic import Transfer, tcp_transfer


@pytest.fixture
def longest(save):
    """The longest block of a transfer, as a batch."""
    batches = []
    pipeline = Pipeline(
        Options(), lambda b: batches.append(b) or Findings(np.empty(0, ESTIMATE)), ESTIMATE
    )
    path = save(tcp_transfer(links(), Transfer(segments=400))[-1])
    list(pipeline.run(PacketSource(Inputs.of(path, None, None))))
    blocks, samples = batches[0].blocks, batches[0].samples
    return Blocks(blocks[[np.argmax(blocks["stop"] - blocks["start"])]], samples)


def contents(*cuts):
    return [
        cut.samples["time_ns"][window["start"] : window["stop"]].tolist()
        for cut in cuts
        for window in cut.blocks
    ]


@pytest.mark.parametrize("size, step", [(30, None), (30, 7), (150, 1), (1000, None)])
def test_blocks_in_one_batch_or_in_several_give_the_windows_of_the_whole(longest, size, step):
    (whole,), samples = longest.blocks, longest.samples
    bounds = whole["start"] + np.array([0, 90, 91, 200, 310, whole["stop"] - whole["start"]])
    parts = longest.blocks.repeat(len(bounds) - 1)
    parts["start"], parts["stop"], parts["continues"][:-1] = bounds[:-1], bounds[1:], True
    expected = contents(Windows(size, step).cut(longest))
    assert expected
    for shares in (1, 2, len(parts)):
        windows = Windows(size, step)
        cuts = [windows.cut(Blocks(share, samples)) for share in np.array_split(parts, shares)]
        assert contents(*cuts) == expected
