"""Shows the estimates arriving: a table that updates in place, or a line a second into a pipe."""

import asyncio
import math
from collections.abc import Sequence

from rich.console import Console
from rich.live import Live
from rich.table import Table

from tieline_service.demo.performer import Performer

_COLUMNS = ("plant", "estimates", "input", "live", "settled", "true", "peak")
_REFRESH_SECONDS = 0.25


async def show_forever(console: Console, performers: Sequence[Performer]) -> None:
    if console.is_terminal:
        with Live(console=console, auto_refresh=False) as live:
            while True:
                live.update(_table(performers), refresh=True)
                await asyncio.sleep(_REFRESH_SECONDS)
    while True:
        await asyncio.sleep(1)
        for plant, *cells in filter(None, map(_row, performers)):
            console.out(f"{plant}:", ", ".join(map(" ".join, zip(_COLUMNS[1:], cells, strict=True))))


def _table(performers: Sequence[Performer]) -> Table:
    table = Table(
        *_COLUMNS, box=None, caption="settled and true describe the same frame", caption_justify="left"
    )
    for row in filter(None, map(_row, performers)):
        table.add_row(*row)
    return table


def _row(performer: Performer) -> tuple[str, ...] | None:
    """The first boundary signal of the plant."""
    latest, scene = performer.latest, performer.scene
    if "settled" not in latest:
        return None
    settled = latest["settled"]
    true = performer.truth(settled["t"], settled["t"], 1)["d"]
    values = latest["estimate"]["f"][0], settled["d"][0], true[0, 0] if len(true) else math.nan
    peaks = latest["spectrum"]["peaks"] if "spectrum" in latest else []
    peak = f"{peaks[0]['freq']:.2f} Hz" if peaks else "none"
    return (
        scene.plant_id,
        str(performer.estimates),
        scene.document["inputs"][0],
        *(f"{v:+.4f}" for v in values),
        peak,
    )
