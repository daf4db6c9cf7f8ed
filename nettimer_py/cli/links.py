"""`nettimer links`: each link's capacity, from captures of tailgating probes."""

import argparse
from typing import Any

from nettimer_py.cli import arguments as shared
from nettimer_py.cli import messages, output
from nettimer_py.errors import OptionError


def register(commands: Any) -> None:
    parser = shared.add_command(
        commands,
        "links",
        "estimate every link's capacity from captures of tailgating probes",
        "  nettimer links --sender a.pcap --receiver b.pcap\n"
        "  nettimer links --sender a.pcap --receiver b.pcap --host 192.0.2.7 -o links.csv",
        _run,
    )
    parser.add_argument("captures", nargs="*", help=argparse.SUPPRESS)
    shared.add_ends(parser)
    shared.add_filters(parser)
    shared.add_output(parser)


def _run(arguments: argparse.Namespace) -> None:
    if arguments.captures or not (arguments.sender and arguments.receiver):
        raise OptionError("tailgating needs a capture from each end: --sender A --receiver B")
    inputs = shared.inputs_from(arguments)
    write = output.prepare(arguments, inputs.files)

    from nettimer_py.pipeline.sources.captures import PacketSource
    from nettimer_py.pipeline.views.hops import links

    with messages.working(inputs.files) as progress:
        result = links(PacketSource(inputs, progress))
    messages.warn(result.capture["warnings"])
    write(result)
