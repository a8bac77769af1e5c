"""A stand-in for a device's LSL program. It stays on this computer."""

import os
import time
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

import numpy as np

_CONFIG = """
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
[ports]
IPv6 = disable
[lab]
; Without this, a search on loopback finds only the newest stream.
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[log]
level = -3
"""
_FOLDER = TemporaryDirectory()


@cache
def loopback_lsl():
    """Return MNE-LSL, set up for this process and its children. The session hides other runs."""
    path = Path(_FOLDER.name, "lsl_api.cfg")
    path.write_text(_CONFIG.format(session=uuid4().hex))
    os.environ["LSLAPICFG"] = str(path)
    from mne_lsl import lsl

    return lsl


class Sender:
    """Sends one stream."""

    def __init__(self, name, labels, rate_hz, unit=None, source_id=None, dtype="float64"):
        lsl = loopback_lsl()
        info = lsl.StreamInfo(name, "", len(labels), rate_hz, dtype, source_id or f"{name}-id")
        if any(labels):
            info.set_channel_names(list(labels))
        if unit:
            info.set_channel_units([unit] * len(labels))
        self.outlet = lsl.StreamOutlet(info)

    def send(self, rows, stamps_s=None):
        """Wait for the monitor to connect, and send these rows."""
        assert self.outlet.wait_for_consumers(60), "The monitor did not connect."
        self.outlet.push_chunk(np.array(rows, order="C"), stamps_s)

    def close(self):
        """End the stream, as when the device's program is closed."""
        # liblsl can crash if an outlet is destroyed while a receiver is still connecting.
        time.sleep(0.5)
        del self.outlet
