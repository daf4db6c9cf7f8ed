"""Packets from a live interface.

libpcap calls its own `pcap_dump` for each packet, into a file that is a block of our memory. So
no Python runs for a packet, the bytes go through the same reader as a pcap file's, and a saved
copy of them gives what was analysed.
"""

import ctypes
import os
import threading
import time
from collections.abc import Iterator

import numpy as np

from nettimer_py.capture.decode.decoder import Decoder
from nettimer_py.capture.fields import Bytes
from nettimer_py.capture.files.pcap import FILE_HEADER_BYTES, PcapWalker
from nettimer_py.capture.frames import FRAME
from nettimer_py.capture.live import libpcap
from nettimer_py.capture.live.libpcap import libc, pcap, text
from nettimer_py.capture.live.ports import stands_alone
from nettimer_py.capture.live.saving import SavedCapture
from nettimer_py.capture.live.shedding import Shedding
from nettimer_py.capture.live.trimming import RECORD_HEADER_BYTES
from nettimer_py.capture.packets import AFTER_BREAK, PACKET, Packets, joined
from nettimer_py.capture.tally import Tally
from nettimer_py.errors import CaptureError, OptionError
from nettimer_py.options.tap import Tap
from nettimer_py.runtime.waiting import is_readable

_TIMEOUT_MS = 50  # the kernel hands over a block that is not full after this long
# An interface that went down is found to be gone only by asking again, and some systems never
# wake a reader for a block that timed out. So no wait is longer than this.
_WAIT_S = _TIMEOUT_MS / 1000
_LAST_BLOCK_S = 3 * _WAIT_S
_LONGEST_DRAIN_S = 2.0  # after a stop: on a busy link the kernel's buffer may never empty
_READ_BYTES = 4 << 20
_SLOT_HEADER_BYTES = 96  # before each packet in the kernel's buffer
_COUNTER_RANGE = 1 << 32  # libpcap's statistics wrap at 32 bits


class Interface:
    """An open interface. It must be closed; `batches` does so when it ends."""

    def __init__(self, tap: Tap) -> None:
        self.name = tap.interface
        self.warnings: list[str] = []
        self.dropped = 0  # by the kernel, for want of room in its buffer
        self.interface_dropped = 0  # by the card or its driver; 0 also where that is unknown
        self.shedding = Shedding()
        self.shedding.keep(np.empty(0, PACKET))
        self._counted = libpcap.Statistics()
        self._unread = 0  # packets in the kernel's buffer
        self._buffer_packets = (tap.buffer_megabytes << 20) // (tap.snap_bytes + _SLOT_HEADER_BYTES)
        self._dumper: int | None = None
        self._handle: int | None = None
        try:
            self._open(tap)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._dumper:
            pcap().pcap_dump_close(self._dumper)
        if self._handle:
            pcap().pcap_close(self._handle)
        self._dumper = self._handle = None

    def batches(
        self, tally: Tally, stop: threading.Event, saved: SavedCapture | None = None
    ) -> Iterator[Packets]:
        """Yield packets until `stop` is set and the kernel's buffer is empty."""
        walker, decoder, frames = PcapWalker(), Decoder(tally), np.empty(self._room, FRAME)
        walker.walk(self._header, 0, frames)
        tally.files.append(self.name)
        tally.resolution_ns = walker.resolution_ns
        try:
            if saved:
                saved.begin(self._header)
            for data, suspect in self._chunks(stop):
                count, _ = walker.walk(data, 0, frames)
                if saved:
                    saved.add(data, frames[:count])
                packets = np.empty(count, PACKET)
                packets = packets[: decoder.decode(data, frames[:count], packets)]
                self._unread = max(self._unread - count, 0)
                self.shedding.follow(self._unread / self._buffer_packets, time.monotonic())
                decoded, packets = len(packets), self.shedding.keep(packets)
                tally.used -= decoded - len(packets)
                tally.skip("shed", decoded - len(packets))
                if suspect:
                    packets["marks"] |= AFTER_BREAK
                    tally.has_breaks = True
                if len(packets):  # a view of a few would hold the memory of all while it waits
                    yield packets if 2 * len(packets) > count else joined([packets])
        finally:
            self.close()

    def _chunks(self, stop: threading.Event) -> Iterator[tuple[Bytes, bool]]:
        """Whole pcap records, and whether packets may have been dropped among or before them.

        The counters do not say where a drop was. It lies somewhere up to the end of what the
        kernel holds, so all is suspect until the buffer has been emptied and one more block read.
        """
        suspect_reads, stopped_s = 0, None
        descriptor = pcap().pcap_get_selectable_fd(self._handle)
        while True:
            data, emptied = self._read()
            if self._count_drops():
                suspect_reads = 2
            if emptied:  # some systems also count packets that the filter or libpcap left out
                self._unread = 0
            if len(data):
                yield data, suspect_reads > 0
            if suspect_reads == 2 and emptied:
                suspect_reads = 1
            elif suspect_reads == 1 and len(data):
                suspect_reads = 0
            if stop.is_set():
                stopped_s = stopped_s or time.monotonic()
                if time.monotonic() - stopped_s > (_LAST_BLOCK_S if emptied else _LONGEST_DRAIN_S):
                    return
            if emptied:
                is_readable(descriptor, _WAIT_S)  # -1 where there is none: then it only waits

    def _read(self) -> tuple[Bytes, bool]:
        """The records that are ready, valid until the next call; and whether that was all."""
        libc().rewind(self._file)
        left, got = self._room, 1
        while left and got > 0:
            got = pcap().pcap_dispatch(self._handle, left, self._dump, self._dumper)
            left -= max(got, 0)
        if got < 0 and left == self._room:  # with packets in hand, the error will come again
            raise CaptureError(f"{self.name}: the capture ended: {self._error()}")
        return self._written(), left > 0

    def _written(self) -> Bytes:
        pcap().pcap_dump_flush(self._dumper)
        return self._memory[: pcap().pcap_dump_ftell(self._dumper)]

    def _count_drops(self) -> bool:
        """Update the counters from libpcap's, and say whether any packet was dropped since."""
        now, before = libpcap.Statistics(), self._counted
        if pcap().pcap_stats(self._handle, ctypes.byref(now)) < 0:
            return False
        dropped = (now.dropped - before.dropped) % _COUNTER_RANGE
        missed = (now.interface_dropped - before.interface_dropped) % _COUNTER_RANGE
        self._unread += (now.received - before.received) % _COUNTER_RANGE - dropped
        self._counted = now
        self.dropped += dropped
        self.interface_dropped += missed
        return bool(dropped or missed)

    def _error(self) -> str:
        return text(pcap().pcap_geterr(self._handle))

    def _open(self, tap: Tap) -> None:
        status = self._activate_with_best_stamps(tap)
        if status < 0:
            raise CaptureError(f"{self.name}: {self._failure(status)}")
        if status > 0:
            detail = self._error() if status == libpcap.GENERAL_WARNING else None
            self.warnings.append(f"{self.name}: {detail or text(pcap().pcap_statustostr(status))}")
        self._set_filter(tap.bpf)
        error = ctypes.create_string_buffer(libpcap.ERROR_BYTES)
        if pcap().pcap_setnonblock(self._handle, 1, error) < 0:
            raise CaptureError(f"{self.name}: {text(error.value)}")

        record_bytes = RECORD_HEADER_BYTES + tap.snap_bytes
        self._room = _READ_BYTES // record_bytes
        self._memory = np.zeros(_READ_BYTES + record_bytes, np.uint8)
        self._file = libpcap.memory_file(self._memory.ctypes.data, len(self._memory))
        self._dumper = pcap().pcap_dump_fopen(self._handle, self._file) if self._file else None
        if not self._dumper:
            raise CaptureError(f"{self.name}: cannot be captured from: {self._error()}")
        self._dump = ctypes.cast(pcap().pcap_dump, ctypes.c_void_p)
        self._header = self._written()[:FILE_HEADER_BYTES].copy()

    def _activate_with_best_stamps(self, tap: Tap) -> int:
        """A card stamps only what it receives. On a port that also sends, the host's stamps and
        the card's would be mixed, so "auto" asks for the card's only where it cannot send."""
        if tap.timestamps == "adapter" or (tap.timestamps == "auto" and self._only_listens()):
            for stamps in (libpcap.ADAPTER_UNSYNCED, libpcap.ADAPTER):
                if self._activate(tap, stamps) == 0:
                    return 0
            if tap.timestamps == "adapter":
                self.warnings.append(f"{self.name}: no adapter time stamps; using the host's")
        status = self._activate(tap)
        assert status is not None
        return status

    def _only_listens(self) -> bool:
        """Say whether the interface cannot send, which is known only on Linux.

        It cannot if it has no IP address, and no bridge or VLAN sends through it.
        """
        error, net = ctypes.create_string_buffer(libpcap.ERROR_BYTES), ctypes.c_uint()
        has_ipv4 = pcap().pcap_lookupnet(os.fsencode(self.name), net, net, error) == 0
        return not has_ipv4 and stands_alone(self.name)

    def _activate(self, tap: Tap, stamps: int | None = None) -> int | None:
        """libpcap's status; None if the interface does not offer these stamps."""
        self.close()
        library, error = pcap(), ctypes.create_string_buffer(libpcap.ERROR_BYTES)
        self._handle = handle = library.pcap_create(os.fsencode(self.name), error)
        if not handle:
            raise CaptureError(f"{self.name}: {text(error.value)}")
        if stamps is not None and library.pcap_set_tstamp_type(handle, stamps) != 0:
            return None
        library.pcap_set_tstamp_precision(handle, libpcap.NANOSECONDS)  # else microseconds stay
        library.pcap_set_snaplen(handle, tap.snap_bytes)
        library.pcap_set_promisc(handle, tap.promiscuous and self.name != "any")
        library.pcap_set_timeout(handle, _TIMEOUT_MS)
        library.pcap_set_buffer_size(handle, tap.buffer_megabytes << 20)
        return int(library.pcap_activate(handle))

    def _failure(self, status: int) -> str:
        remedies = {
            libpcap.NO_SUCH_DEVICE: "no such interface; `nettimer live --list` shows them all",
            libpcap.PERMISSION_DENIED: "no permission to capture; run with sudo, "
            "or pipe `sudo tcpdump -U -w -` into `nettimer live -r -`",
            libpcap.PROMISCUOUS_DENIED: "no permission for promiscuous mode; "
            "run with sudo, or with --no-promiscuous",
            libpcap.NOT_UP: f"the interface is down; bring it up with `ip link set {self.name} up`",
        }
        detail = self._error() if status == libpcap.GENERAL_ERROR else None
        return remedies.get(status) or detail or text(pcap().pcap_statustostr(status))

    def _set_filter(self, expression: str) -> None:
        """Also an empty one: on Linux it is the filter that cuts packets short in the kernel."""
        program, source = libpcap.Program(), os.fsencode(expression)
        if pcap().pcap_compile(self._handle, program, source, 1, libpcap.UNKNOWN_NETMASK) < 0:
            raise OptionError(
                f"bad capture filter {expression!r}: {self._error()}; see `man pcap-filter`"
            )
        status = pcap().pcap_setfilter(self._handle, program)
        pcap().pcap_freecode(program)
        if status < 0:
            raise CaptureError(f"{self.name}: cannot set the filter: {self._error()}")
