"""Hands readings to their outputs until the source ends or the user stops it."""

import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

from vigilflow.monitor.judge import NO_SIGNAL, Reading
from vigilflow.monitor.outputs import Output

# An epoch that is this late means that its source has fallen silent.
STALL_S = 5.0
_NAP_S = 0.1
_STOPPING = ("SIGINT", "SIGTERM", "SIGHUP")


class Session:
    def __init__(self, outputs: Sequence[Output], epoch_s: float, real_time: bool) -> None:
        self._outputs, self._epoch_s, self._real_time = outputs, epoch_s, real_time
        self.stopped_by: int | None = None
        self.epochs = self.scored_epochs = self.lost_epochs = 0

    def run(self, batches: Iterable[list[Reading]], on_stall: Callable[[bool], None]) -> None:
        started_s = answered_s = time.monotonic()
        stalled = False
        with self._catching_signals():
            for batch in batches:
                late = not batch and time.monotonic() - answered_s > self._epoch_s + STALL_S
                if late != stalled:
                    on_stall(stalled := late)
                for reading in batch:
                    if self._real_time:
                        self._wait_until(started_s + reading.time_s)
                    if self.stopped_by:
                        return
                    self.epochs += 1
                    self.scored_epochs += reading.score is not None
                    self.lost_epochs += reading.warning == NO_SIGNAL
                    for output in self._outputs:
                        output.write(reading)
                    answered_s = time.monotonic()
                if self.stopped_by:
                    return

    def _wait_until(self, due_s: float) -> None:
        while not self.stopped_by and (left_s := due_s - time.monotonic()) > 0:
            time.sleep(min(left_s, _NAP_S))

    @contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """A signal stops the run between two readings, so that all outputs have the same ones."""

        def stop(number: int, frame: FrameType | None) -> None:
            if self.stopped_by:
                # The first did not help, as when nobody reads the pipe that is written to.
                raise KeyboardInterrupt
            self.stopped_by = number

        numbers = [getattr(signal, name) for name in _STOPPING if hasattr(signal, name)]
        # Under nohup, a hang-up is to be ignored.
        wanted = [n for n in numbers if n == signal.SIGINT or signal.getsignal(n) != signal.SIG_IGN]
        before = {number: signal.signal(number, stop) for number in wanted}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def tell_of_stall(stalled: bool) -> None:
    news = "warning: no signal, as no samples are arriving." if stalled else "Samples arrive again."
    print(news, file=sys.stderr)
