"""A blocking socket to a broker, which reads each of Kafka's frames into one reused buffer.

Every call on a socket gives up the GIL, and getting it back can take 5 ms while another thread runs
Python. So a frame is read in as few calls as possible: two without TLS, however large it is. With
TLS there is a call for every 16 KiB, which is the most that OpenSSL decrypts at a time.
"""

import socket
import struct
import threading
from contextlib import suppress

from .fetch_properties import FetchProperties
from .fetch_types import Address

_SIZE_BYTES = 4


class BrokerSocket:
    """One connection. A failure is an OSError, and a frame of an absurd size is a ValueError.

    One thread uses it. Any thread may call `interrupt`.
    """

    def __init__(self, address: Address, properties: FetchProperties) -> None:
        self._properties = properties
        self._closing = threading.Lock()  # or `interrupt` could reach a reused file descriptor
        self._buffer = bytearray(_SIZE_BYTES)
        self._socket = socket.create_connection(address, properties.connect_seconds)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for option, value in properties.socket_options.items():
            self._socket.setsockopt(socket.SOL_SOCKET, option, value)
        self._flags = 0
        if properties.tls is not None:
            self._socket = properties.tls.wrap_socket(self._socket, server_hostname=address.host)

    def set_timeout(self, seconds: float) -> None:
        """Limit how long each later call waits for the broker."""
        if self._properties.tls is not None:
            self._socket.settimeout(seconds)
            return
        # Python's own timeout would make the socket non-blocking, and MSG_WAITALL useless.
        timeval = struct.pack("ll", int(seconds), int(seconds % 1 * 1_000_000))
        self._socket.settimeout(None)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, timeval)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, timeval)
        self._flags = socket.MSG_WAITALL

    def send(self, frame: bytes) -> None:
        """Send a whole frame."""
        self._socket.sendall(frame)

    def receive(self) -> memoryview:
        """Return the next frame, with the size that leads it. The next call overwrites it."""
        prefix = memoryview(self._buffer)[:_SIZE_BYTES]
        self._fill(prefix)
        size = int.from_bytes(prefix, "big")
        if size > self._properties.max_response_bytes:
            raise ValueError(f"a response of {size} bytes exceeds receive.message.max.bytes")
        end = _SIZE_BYTES + size
        if end > len(self._buffer):
            self._buffer = bytearray(end + end // 16)  # the next may be a little larger
            self._buffer[:_SIZE_BYTES] = prefix
        frame = memoryview(self._buffer)[:end]
        self._fill(frame[_SIZE_BYTES:])
        return frame

    def interrupt(self) -> None:
        """Make the call in progress fail, and all later ones."""
        with self._closing, suppress(OSError):
            # SSLSocket's own method would turn TLS off before it shuts the socket down.
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def close(self) -> None:
        """Close the socket."""
        with self._closing:
            self._socket.close()

    def _fill(self, view: memoryview) -> None:
        while view:
            try:
                count = self._socket.recv_into(view, len(view), self._flags)
            except BlockingIOError:  # how SO_RCVTIMEO ends a call
                raise TimeoutError("timed out") from None
            if count == 0:
                raise ConnectionResetError("the broker closed the connection")
            view = view[count:]
