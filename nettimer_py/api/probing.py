"""Probing a path with packets of our own, and answering such probes."""

import math
import os
from typing import TYPE_CHECKING

from nettimer_py.api.calls import warn_of
from nettimer_py.options import probe as defaults
from nettimer_py.options.probe import ProbeOptions, check_listening, read_key
from nettimer_py.options.rates import parse_rate

if TYPE_CHECKING:
    import pandas as pd

    from nettimer_py.probe.background import Listening


def probe_path(
    host: str,
    *,
    method: str = "capprobe",
    port: int = defaults.PORT,
    ip_version: int | None = None,
    rate: float | str = defaults.RATE_BPS,
    max_packets: int = defaults.MAX_PACKETS,
    max_train: int | None = None,
    duration: float = defaults.DURATION_S,
    count: int | None = None,
    size: int | None = None,
    key_file: str | os.PathLike[str] | None = None,
    save: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> "pd.DataFrame":
    """Measure the path to a listener by sending it UDP probes, as `nettimer probe` does.

    The arguments are that command's options. Returns the row of `analyze`, or with
    `method="tailgate"` the rows of `link_capacities`. `frame.attrs["capture"]["probe"]` accounts
    for the probes. Raises NettimerError if no listener answers or no probe arrives.
    """
    from nettimer_py.output.frame import to_frame
    from nettimer_py.pipeline.compiling import compiling_if_needed
    from nettimer_py.probe import measure

    bounds = parse_rate(rate, "rate"), max_packets, duration
    key = read_key(key_file)
    asked = ProbeOptions(host, method, port, ip_version, *bounds, count, size, max_train, key)
    saved = measure.saved_paths(save, overwrite)
    recording = measure.record(asked, lambda: False, lambda *_: None)
    with compiling_if_needed():
        result = measure.with_account(measure.analyse(recording, saved), recording)
    warn_of(result.capture["warnings"])
    return to_frame(result)


def listen(
    address: str = defaults.LOOPBACK_ADDRESS,
    *,
    port: int = defaults.PORT,
    duration: float = math.inf,
    key_file: str | os.PathLike[str] | None = None,
) -> "Listening":
    """Answer probes in a thread, as `nettimer listen` does, and return at once.

    The result has the `address` and `port` that were bound; port 0 asks for any free one. It
    listens until `duration` seconds have passed, its `close()` is called or its `with` block ends.
    Its `wait()` blocks until then.
    """
    from nettimer_py.probe.background import Listening

    check_listening(port, duration)
    return Listening(address, port, duration, read_key(key_file))
