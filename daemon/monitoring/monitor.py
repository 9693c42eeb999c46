"""Collects the daemon's status."""

import dataclasses
import os
import time
from collections import deque

from kiku.clients.requests import Status
from kiku.daemon.inputs.microphone_input import MicrophoneInput
from kiku.daemon.outputs.history import History
from kiku.daemon.outputs.zmq_sockets import Sockets
from kiku.daemon.streams.manager import StreamManager
from kiku.daemon.streams.overload import OverloadLevel


@dataclasses.dataclass
class Monitor:
    hub: StreamManager
    history: History
    sockets: Sockets
    microphone: MicrophoneInput | None
    _cpu_samples: deque[tuple[float, float]] = dataclasses.field(
        default_factory=lambda: deque([(time.monotonic(), time.process_time())], maxlen=2)
    )

    def sample_cpu(self) -> None:
        """Record the CPU time. `Status.load` is the mean since the second-to-last sample."""
        self._cpu_samples.append((time.monotonic(), time.process_time()))

    def get_status(self) -> Status:
        hub, microphone = self.hub, self.microphone
        sample_time, sample_cpu_s = self._cpu_samples[0]
        return Status(
            state=hub.state,
            pid=os.getpid(),
            profile=hub.engine.profile if hub.engine else None,
            epoch=self.history.head.epoch,
            seq=self.history.head.seq,
            uptime_s=round(self.history.uptime_s, 3),
            load=round(
                (time.process_time() - sample_cpu_s) / max(time.monotonic() - sample_time, 0.1), 3
            ),
            workers=hub.settings.limits.worker_count,
            lag_s=round(hub.scheduler.lag_s, 3) if hub.scheduler else 0.0,
            overload=(
                hub.scheduler.update_overload() if hub.scheduler else OverloadLevel.NONE
            ).name.lower(),
            max_streams=hub.settings.limits.max_streams,
            subscriptions=self.sockets.subscription_count,
            microphone=("paused" if microphone.device.paused else "on") if microphone else "off",
            microphone_lost=microphone is not None and microphone.device.is_lost,
            journal=self.history.retention.get_journal_state(),
            streams=tuple(stream.get_status() for stream in hub.streams.values()),
        )
