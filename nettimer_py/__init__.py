"""Find the capacity of a network path's narrowest link from traffic that is already there."""

from nettimer_py.api import (
    access_links,
    analyze,
    batch,
    events,
    explore,
    fit_load,
    link_capacities,
    link_load,
    listen,
    live,
    modes,
    plots,
    probe_path,
    samples,
    separation_distribution,
    timeline,
    track_load,
    write_report,
)
from nettimer_py.errors import NettimerError, NettimerWarning
from nettimer_py.version import VERSION as __version__

__all__ = [
    "NettimerError",
    "NettimerWarning",
    "__version__",
    "access_links",
    "analyze",
    "batch",
    "events",
    "explore",
    "fit_load",
    "link_capacities",
    "link_load",
    "listen",
    "live",
    "modes",
    "plots",
    "probe_path",
    "samples",
    "separation_distribution",
    "timeline",
    "track_load",
    "write_report",
]
