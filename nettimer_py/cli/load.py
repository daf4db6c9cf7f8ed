"""`nettimer load`: how busy each queue is, from separations, or the narrow link, from captures."""

import argparse
import os
import re
from typing import TYPE_CHECKING, Any

from nettimer_py.cli import arguments as shared
from nettimer_py.cli import messages, output
from nettimer_py.errors import OptionError
from nettimer_py.options.analysis import TRACK_BLOCK, TRACK_WEIGHT
from nettimer_py.options.inputs import Inputs

if TYPE_CHECKING:
    from nettimer_py.results.columns import Result

_LOAD_EXAMPLES = """\
  nettimer load separations.csv --parents -1,0        two queues in series
  nettimer load separations.csv --parents -1,0,0      a tree with two leaves, so two columns
  nettimer load separations.csv --parents -1,0,0 --track -o queue_loads.csv
  nettimer load --sender a.pcap --receiver b.pcap     the narrow link's load"""


def register(commands: Any) -> None:
    summary = "estimate how busy links are, from a CSV of pair separations or from captures"
    parser = shared.add_command(commands, "load", summary, _LOAD_EXAMPLES, _run)
    parser._negative_number_matcher = re.compile(r"-\d[-\d, ]*$")  # so that -1,0 is no option
    shared.add_inputs(parser)
    add = parser.add_argument_group(
        "a CSV of separations in slots, one column for each leaf queue"
    ).add_argument
    add("--parents", metavar="LIST", help="the queue before each queue, or -1 (default: -1)")
    add(
        "--distance",
        choices=("kl", "euclidean"),
        default="kl",
        help="the distance that the fit minimises (default: kl)",
    )
    add(
        "--priority",
        choices=("lowest", "equal"),
        default="lowest",
        help="a probe's priority within its slot",
    )
    add(
        "--spacing",
        type=int,
        default=1,
        metavar="SLOTS",
        help="between the probes of a pair as sent (default: 1)",
    )
    add("--track", action="store_true", help="follow the loads over time")
    add("--block", type=int, default=TRACK_BLOCK, metavar="N", help="pairs in a tracking step")
    add(
        "--weight",
        type=float,
        default=TRACK_WEIGHT,
        help="the newest block's weight (default: 0.05)",
    )
    shared.add_options(parser)
    shared.add_output(parser)


def _run(arguments: argparse.Namespace) -> None:
    inputs, options = shared.inputs_from(arguments), shared.options_from(arguments)
    write = output.prepare(arguments, inputs.files)

    from nettimer_py.pipeline.sources.separations import is_text

    first = inputs.files[0]
    if arguments.parents or arguments.track or (os.path.isfile(first) and is_text(first)):
        write(_from_separations(inputs, arguments))
        return

    from nettimer_py.pipeline.sources.captures import PacketSource
    from nettimer_py.pipeline.views.link_load import link_load

    with messages.working(inputs.files) as progress:
        result = link_load(PacketSource(inputs, progress), options)
    messages.warn(result.capture["warnings"])
    write(result)


def _from_separations(inputs: Inputs, arguments: argparse.Namespace) -> "Result":
    from nettimer_py.load.tree import Tree
    from nettimer_py.pipeline.sources.separations import is_text, read_separations
    from nettimer_py.pipeline.views import queue_loads

    (path, *others) = inputs.files
    if others or (os.path.isfile(path) and os.path.getsize(path) and not is_text(path)):
        raise OptionError(
            "--parents and --track take one CSV file of separations in UTF-8, "
            "not captures or UTF-16"
        )
    try:
        parents = [int(word) for word in (arguments.parents or "-1").replace(",", " ").split()]
    except ValueError:
        raise OptionError("--parents must be whole numbers joined by commas, as -1,0,0") from None
    tree = Tree(parents, priority=arguments.priority, spacing=arguments.spacing)
    separations = read_separations(path, tree.leaves)
    if arguments.track:
        return queue_loads.tracked(
            separations, tree, arguments.distance, arguments.block, arguments.weight
        )
    return queue_loads.fitted(separations, tree, arguments.distance)
