"""TCP connections written packet by packet, as each end and a tap between them would see them."""

from dataclasses import replace

from nettimer_py.capture.packets import ACK, PSH, SYN
from nettimer_py.simulator.capture import Packet

CLIENT, SERVER = "192.0.2.1", "198.51.100.2"
ONE_WAY_S, FULL = 0.02, 1448
TAPS = {"client": 0.0, "middle": 0.5, "server": 1.0}  # how far along the path


class Conversation:
    """Each call sends one packet at a time in seconds. A `lost` one gets a quarter of the way."""

    def __init__(self, one_way_s=ONE_WAY_S, client=CLIENT, server=SERVER):
        self.one_way_s, self._sent = one_way_s, []
        self._ends = (client, 50000), (server, 443)
        self._next = [1, 1]

    def client(self, time_s, size=0, **more):
        self._send(0, time_s, size, **more)

    def server(self, time_s, size=0, **more):
        self._send(1, time_s, size, **more)

    def _send(self, side, time_s, size, *, seq=None, ack=None, flags=ACK, lost=False, **fields):
        seq = self._next[side] if seq is None else seq
        self._next[side] = max(self._next[side], seq + size)
        ack = self._next[1 - side] if ack is None else ack
        numbers = {"seq": 7000 + seq, "ack": 7000 + ack, "ip_id": len(self._sent) + 100}
        ends = *self._ends[side], *self._ends[1 - side]
        packet = Packet(time_s, *ends, size, flags=flags, **numbers, **fields)
        self._sent.append((side, lost, packet))

    def open(self, time_s=0.0):
        """The handshake. Returns when the client has it."""
        self.client(time_s, seq=0, flags=SYN, mss=1460)
        self.server(time_s + self.one_way_s, seq=0, flags=SYN | ACK, mss=1460)
        self.client(time_s + 2 * self.one_way_s)
        return time_s + 2 * self.one_way_s

    def ask(self, time_s):
        """A request and its ACK. Returns when the server has it."""
        self.client(time_s + 1e-4, 300, flags=ACK | PSH)
        self.server(time_s + 1e-4 + self.one_way_s)
        return time_s + 2e-4 + self.one_way_s

    def answer(self, time_s, segments=2, last=400):
        """A burst and its ACK. Returns when the client has it."""
        for number in range(segments):
            self.server(time_s + number * 1e-4, FULL)
        if last:
            self.server(time_s + segments * 1e-4, last, flags=ACK | PSH)
        self.client(end_s := time_s + (segments + 1) * 1e-4 + self.one_way_s)
        return end_s

    def seen(self, tap):
        packets = []
        for side, lost, packet in self._sent:
            way = abs(TAPS[tap] - side)
            if not (lost and way > 0.25):
                time_s, ttl = packet.time_s + way * self.one_way_s, 64 - round(8 * way)
                packets.append(replace(packet, time_s=time_s, ttl=ttl))
        return sorted(packets, key=lambda packet: packet.time_s)
