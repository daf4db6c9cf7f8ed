"""How busy queues and links are."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from nettimer_py.api.calls import checked_request, run_view
from nettimer_py.options.analysis import TRACK_BLOCK, TRACK_WEIGHT
from nettimer_py.options.keywords import AnalysisKeywords, QueueKeywords
from nettimer_py.options.sources import Sources

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike
    from typing_extensions import Unpack


def fit_load(
    separations: "ArrayLike",
    parents: Sequence[int] = (-1,),
    *,
    distance: str = "kl",
    arrivals: Callable[[float], "ArrayLike"] | None = None,
    priority: str = "lowest",
    spacing: int = 1,
    delays: Mapping[int, "ArrayLike"] | None = None,
) -> "pd.DataFrame":
    """Estimate each queue's load from the separations of probe pairs that crossed them.

    Args:
        separations: In slots: a row for each pair, and a column for each leaf queue in order.
        parents: For each queue, the queue before it, or -1.
        distance: "kl" or "euclidean", between the observed and the computed distribution.
        arrivals: From a load, the probabilities of 0, 1, 2, ... arrivals in a slot. Poisson by
            default.
        priority: A probe's among the arrivals of its slot: "lowest" or "equal".
        spacing: The slots between a pair's probes as sent.
        delays: For a queue, the probabilities of 0, 1, 2, ... slots of delay on the link into it.

    Returns:
        A row for each queue: `load`, and `low` and `high`, which hold it 99 times in 100. Where
        the data cannot tell, `load` is NaN and `notes` says why.
    """
    from nettimer_py.load.tree import Tree
    from nettimer_py.output.frame import to_frame
    from nettimer_py.pipeline.views import queue_loads

    tree = Tree(parents, arrivals=arrivals, priority=priority, spacing=spacing, delays=delays)
    return to_frame(queue_loads.fitted(separations, tree, distance))


def track_load(
    separations: "ArrayLike",
    parents: Sequence[int] = (-1,),
    *,
    block: int = TRACK_BLOCK,
    weight: float = TRACK_WEIGHT,
    distance: str = "kl",
    **model: "Unpack[QueueKeywords]",
) -> "pd.DataFrame":
    """Follow loads that drift or step: a row for each queue after each `block` of pairs.

    The newest block has this `weight`, so the estimate lags by about block / weight pairs. The
    other arguments are those of `fit_load`.
    """
    from nettimer_py.load.tree import Tree
    from nettimer_py.output.frame import to_frame
    from nettimer_py.pipeline.views import queue_loads

    tree = Tree(parents, **model)
    return to_frame(queue_loads.tracked(separations, tree, distance, block, weight))


def separation_distribution(
    loads: Sequence[float],
    parents: Sequence[int] = (-1,),
    *,
    longest: int = 30,
    **model: "Unpack[QueueKeywords]",
) -> "pd.DataFrame":
    """The probability of each separation at the leaves, up to `longest` slots, under these loads.

    The other arguments are those of `fit_load`.
    """
    from nettimer_py.load.tree import Tree
    from nettimer_py.output.frame import to_frame
    from nettimer_py.pipeline.views import queue_loads

    tree = Tree(parents, **model)
    return to_frame(queue_loads.distribution(loads, tree, longest))


def link_load(
    capture: Sources | None = None,
    *,
    sender: Sources | None = None,
    receiver: Sources | None = None,
    **options: "Unpack[AnalysisKeywords]",
) -> "pd.DataFrame":
    """For each flow: the share of its narrow link that other traffic takes, and what is left.

    `load` and `available_bps` are NaN where the estimate would not be sound. The arguments are
    those of `analyze`.
    """
    from nettimer_py.pipeline.views import link_load as view

    return run_view(view.link_load, *checked_request(capture, sender, receiver, options))
