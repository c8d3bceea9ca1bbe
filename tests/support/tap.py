"""A TCP relay on loopback that keeps every byte that passes."""

import socket
import socketserver
import threading
from contextlib import ExitStack, suppress

from tests.support.loopback import serving


class Tap(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, target_port):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.target_port, self.port, self.flows = target_port, self.server_address[1], []
        self._running = ExitStack()
        self._running.enter_context(serving(self))

    def close(self):
        self._running.close()

    def pump(self, source, sink):
        self.flows.append(flow := bytearray())
        with suppress(OSError):
            while data := source.recv(65_536):
                flow += data
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        tap = self.server
        with suppress(OSError), socket.create_connection(("127.0.0.1", tap.target_port)) as target:
            back = threading.Thread(target=tap.pump, args=(target, self.request), daemon=True)
            back.start()
            tap.pump(self.request, target)
            back.join()
