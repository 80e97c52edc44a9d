"""Where one source's values go: through its tag mapping, and on to the service."""

import logging
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tieline_service.recordings.mapping import MappingError, Tag, factor_to_plant
from tieline_service.recordings.names import match_names, suggestion
from tieline_service.recordings.recording import Channel, Floats

log = logging.getLogger(__name__)

_REPEAT_SECONDS = 60.0


class PlantOutline(NamedTuple):
    """As much of a plant as an ingest token may see."""

    dt: float
    outputs: Sequence[str]
    known_inputs: Sequence[str]
    units: Mapping[str, str]

    @classmethod
    def of(cls, names: Mapping[str, Any]) -> "PlantOutline":
        units = names["units"] | dict.fromkeys(names["angles"], "rad")
        return cls(names["dt"], names["outputs"], names["known_inputs"], units)


class Notices:
    """Warnings about a lasting condition, repeated once a minute at most."""

    def __init__(self, speaker: str) -> None:
        self._speaker = speaker
        self._said: dict[str, float] = {}

    def warn(self, message: str, topic: str | None = None) -> None:
        now, topic = time.monotonic(), topic or message
        if now - self._said.get(topic, -math.inf) >= _REPEAT_SECONDS:
            self._said = {old: at for old, at in self._said.items() if now - at < _REPEAT_SECONDS}
            self._said[topic] = now
            log.warning("%s: %s", self._speaker, message)


class Outlet:
    def __init__(
        self,
        name: str,
        mapping: Mapping[str, Tag],
        plant: PlantOutline,
        send: Callable[[list[dict[str, Any]]], Awaitable[None]],
    ) -> None:
        self.name = name
        self.dt = plant.dt
        self.tags = list(dict.fromkeys(entry.tag for entry in mapping.values()))
        self.notices = Notices(name)
        self.frames = self.missing = 0
        self._mapping, self._plant, self._send = mapping, plant, send
        self.columns = np.zeros(len(mapping), int)
        self._gains, self._offsets = np.full(len(mapping), np.nan), np.zeros(len(mapping))

    def describe(self, channels: Sequence[Channel], summary: str) -> None:
        """Name the columns of the rows to come. A channel that cannot be served is sent as missing."""
        log.info("%s: connected, %s", self.name, summary)
        found = match_names(self.tags, channels)
        self._gains[:], self.columns[:] = np.nan, 0
        for index, (name, entry) in enumerate(self._mapping.items()):
            try:
                if entry.tag not in found:
                    hint = suggestion(entry.tag, [channel.name for channel in channels])
                    raise MappingError(
                        f"the source has no tag {entry.tag!r}{hint}. --discover lists its tags"
                    )
                gain, offset, unit = entry.scaling(channels[found[entry.tag]].unit)
                factor = factor_to_plant(name, unit, self._plant.units.get(name, ""))
            except MappingError as error:
                log.error("%s: %s stays missing: %s", self.name, name, error)
            else:
                self.columns[index] = found[entry.tag]
                self._gains[index], self._offsets[index] = gain * factor, offset * factor

    async def send(self, t: Floats, values: Floats) -> None:
        """A missing value goes as null, so that the service does not hold the slot open for it."""
        with np.errstate(over="ignore", invalid="ignore"):
            mapped = values[:, self.columns] * self._gains + self._offsets
        self.frames += len(t)
        self.missing += int(np.count_nonzero(~np.isfinite(mapped)))
        await self._send([self._frame(at, row) for at, row in zip(t.tolist(), mapped.tolist(), strict=True)])

    def _frame(self, t: float, row: list[float]) -> dict[str, Any]:
        frame: dict[str, Any] = {"t": t, "y": {}}
        for name, value in zip(self._mapping, row, strict=True):
            part = frame["y"] if name in self._plant.outputs else frame.setdefault("u", {})
            part[name] = value if math.isfinite(value) else None
        return frame
