"""A TCP relay on loopback that a test can cut, in front of a server that the test has started."""

import socket
import threading
from contextlib import suppress


class Relay:
    """`cut_at` is a word of the client's. Its first use cuts the relay, and is not passed on.

    With `hang`, that connection falls silent instead of closing.
    """

    def __init__(self, target, cut_at=None, hang=False):
        self._target, self._cut_at, self._hang, self._open = target, cut_at, hang, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self.is_cut = self._listener.getsockname()[1], False
        # A turn is a request that follows an answer: a round trip.
        self.turns, self._asked = 0, {}
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self.cut()
        self._hang_up(self._listener)

    def cut(self):
        self.is_cut = True
        while self._open:
            self._hang_up(self._open.pop())

    def mend(self):
        self.is_cut = False

    @staticmethod
    def _hang_up(*ends):
        for end in ends:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                if self.is_cut:
                    self._hang_up(near)
                    continue
                far = socket.create_connection(("127.0.0.1", self._target))
                self._open += [near, far]
                for ends in ((near, far, True), (far, near, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink, from_client):
        with suppress(OSError):
            while (data := source.recv(2**20)) and not self.is_cut:
                self.turns += from_client and not self._asked.get(source)
                self._asked[source if from_client else sink] = from_client
                if from_client and self._cut_at and self._cut_at in data:
                    self._cut_at = None
                    if self._hang:
                        self.is_cut = True
                        return
                    self.cut()
                    break
                sink.sendall(data)
        self._hang_up(source, sink)
