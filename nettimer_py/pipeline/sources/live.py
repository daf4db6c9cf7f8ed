"""The packets of an interface or of pipes, as they come, until a stop is requested."""

import contextlib
import threading
import time
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from nettimer_py.capture.files.streams import is_pipe
from nettimer_py.capture.live.interface import Interface
from nettimer_py.capture.live.saving import SavedCapture
from nettimer_py.capture.packets import PACKET, Packets, joined
from nettimer_py.capture.validation import Ordering
from nettimer_py.errors import CaptureError
from nettimer_py.flows.two_ends.merging import TwoEnds
from nettimer_py.options.inputs import Inputs
from nettimer_py.pipeline.sources.captures import PIPE_PATIENCE_S, PacketSource
from nettimer_py.runtime.threads import ahead

_NOTHING = np.empty(0, PACKET)
_TURN_S = 0.25  # that one stream is read for, while the other is silent
_LAG_PATIENCE_S = 10.0  # a packet waits this long for its copy in the other stream
_INTERFACE_PATIENCE_S = 0.1  # packets from several cores are out of order by microseconds
# These bridge the pauses in which estimates are made. A reader that keeps up hands over a few
# milliseconds at a time, so its batches are gathered to full ones.
_QUEUED_BATCHES, _QUEUED_BATCH_PACKETS = 16, 20_000
_ORDERED_BATCHES = 2  # more, once they are in order
_READ_AHEAD_ENDLESS = 8  # likewise for a pipe, at each stage; a file can wait


class LiveSource(PacketSource):
    """Yields an empty batch several times a second while nothing comes.

    A fault in reading ends it like `stop`, so that the results so far are kept; see `failure`.
    """

    def __init__(self, inputs: Inputs, stop: threading.Event) -> None:
        super().__init__(inputs)
        self._stop = stop
        self._stopped_s: float | None = None
        if any(map(is_pipe, inputs.files)):
            self._read_ahead = _READ_AHEAD_ENDLESS
        self.failure: CaptureError | None = None

    def __iter__(self) -> Iterator[Packets]:
        """Ordering and merging have a thread of their own."""
        return ahead(self._packets(), depth=self._read_ahead)

    def _stream(self, side: int) -> Generator[Packets, None, None]:
        """Time on the wall counts, so that a busy link delays no packet for long."""
        order = self._orders[side]
        with contextlib.closing(self._arriving(side)) as batches:
            for packets in batches:
                if not self._inputs.two_ended:
                    packets = self._sift(packets, steady=False)
                yield from order.add(packets, time.monotonic())
                if not len(packets):
                    yield _NOTHING
        yield from order.finish()

    def _arriving(self, side: int) -> Generator[Packets, None, None]:
        idle, gather = (PIPE_PATIENCE_S / 4, _NOTHING), (self._side_packets, joined)
        batches = ahead(self._read(side), idle, self._read_ahead, gather)
        return self._kept(batches, until_stopped=True)

    def _kept(
        self, batches: Generator[Packets, None, None], until_stopped: bool
    ) -> Generator[Packets, None, None]:
        try:
            for packets in batches:
                yield packets
                if until_stopped and self._stop.is_set() and not self._last_moment():
                    return
        except CaptureError as error:
            self.failure = error
            self._stop.set()
        finally:
            batches.close()

    def _last_moment(self) -> bool:
        """Ctrl-C also reaches a tcpdump that feeds the pipe, which then writes its last packets."""
        self._stopped_s = self._stopped_s or time.monotonic()
        return time.monotonic() - self._stopped_s < _TURN_S

    def _merged(self, streams: list[Iterator[Packets]]) -> Iterator[Packets]:
        ends = TwoEnds()
        released_s = last_packet_s = time.monotonic()
        while (wanted := ends.wanted()) is not None:
            packets = next(streams[wanted], None)
            ends.add(wanted, packets)
            silent = packets is not None and not len(packets)
            if not silent or self._take_turn(ends, 1 - wanted, streams[1 - wanted]):
                last_packet_s = time.monotonic()
            now_s = time.monotonic()
            if ends.due() or now_s - released_s > PIPE_PATIENCE_S:
                patience_s = _LAG_PATIENCE_S - (now_s - last_packet_s)
                yield from ends.release(int(patience_s * 1e9) if silent else None)
                released_s = now_s
        if not self.failure and all(tally.used for tally in self.tallies):
            try:
                self._check_ends(ends)
            except CaptureError as error:
                self.failure = error

    def _take_turn(self, ends: TwoEnds, side: int, stream: Iterator[Packets]) -> bool:
        """Read one stream for a while, so that it never blocks; say whether it had anything."""
        had_packets, until_s = False, time.monotonic() + _TURN_S
        while time.monotonic() < until_s and not ends.due():
            packets = next(stream, None)
            ends.add(side, packets)
            if packets is None:
                break
            had_packets |= len(packets) > 0
        return had_packets

    def account(self) -> dict[str, Any]:
        return {**super().account(), "dropped": 0, "interface_dropped": 0}


class InterfaceSource(LiveSource):
    def __init__(
        self,
        interface: Interface,
        inputs: Inputs,
        stop: threading.Event,
        saved: SavedCapture | None,
    ) -> None:
        super().__init__(inputs, stop)
        self._interface, self._saved, self._read_ahead = interface, saved, _ORDERED_BATCHES
        self._orders = [Ordering(self.tallies[0], _INTERFACE_PATIENCE_S)]
        self._warnings += interface.warnings

    def _arriving(self, side: int) -> Generator[Packets, None, None]:
        batches = self._interface.batches(self.tallies[0], self._stop, self._saved)
        idle = _INTERFACE_PATIENCE_S, _NOTHING
        queued = ahead(batches, idle, _QUEUED_BATCHES, gather=(_QUEUED_BATCH_PACKETS, joined))
        return self._kept(queued, until_stopped=False)

    def account(self) -> dict[str, Any]:
        interface = self._interface
        drops = {"dropped": interface.dropped, "interface_dropped": interface.interface_dropped}
        account: dict[str, Any] = super().account() | drops
        if halvings := interface.shedding.most_halvings:
            account["warnings"].append(
                f"{interface.name}: the analysis fell behind, and kept as few as 1 flow in "
                f"{1 << halvings}, so that those lose no packet; use a narrower capture filter"
            )
        return account
