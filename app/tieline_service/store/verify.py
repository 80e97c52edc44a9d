"""Reads everything that is stored. What is damaged ends up in `damage.found`."""

import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress

from tieline_service.errors import Damaged, HistoryDamaged
from tieline_service.store import damage
from tieline_service.store.base import Log, Records, read_all, spans
from tieline_service.store.database import Snapshot
from tieline_service.store.folder import Folder
from tieline_service.store.records import SqliteRecords
from tieline_service.store.schema import LOG, MIGRATIONS, SERVICE, TOKENS
from tieline_service.store.sqlite import SqliteLog
from tieline_service.store.token_file import read_tokens
from tieline_service.store.writer import all_tips

Say = Callable[[str], None]


async def verify_folder(folder: Folder, say: Say) -> None:
    """It changes nothing, and a service may be running."""
    for name in folder.names():
        with suppress(Damaged), closing(Snapshot(folder, name)) as snapshot:
            with suppress(Damaged):
                if (fault := await snapshot.read(_first_fault)) != "ok":
                    folder.damaged(name, f"SQLite finds a fault in its pages ({fault})")
            if snapshot.version < len(MIGRATIONS[name]):
                say(f"{name} is of an earlier release and has no checksums, so only its pages are checked.")
            elif name == TOKENS:
                await snapshot.read(read_tokens)
            elif name == SERVICE:
                await verify_records(SqliteRecords(snapshot))
            elif name == LOG:
                await _verify_snapshot(snapshot, say)


async def verify_log(log: Log, say: Say) -> None:
    for plant_id in await log.plant_ids():
        known = len(damage.found)
        with suppress(Damaged):
            await _verify_plant(log, plant_id)
        with suppress(Damaged):
            await verify_records(log.records(plant_id), plant_id)
        say(f"{plant_id}: {'damaged' if len(damage.found) > known else 'whole'}")


async def verify_records(records: Records, plant_id: str | None = None) -> None:
    unread = set(await records.keys())
    async for values in read_all(records):
        unread -= values.keys()
    # One that is listed, but cannot be found, was either deleted meanwhile or is damaged.
    for key in unread and unread.intersection(await records.keys()):
        damage.of_record(plant_id, key)


async def _verify_snapshot(snapshot: Snapshot, say: Say) -> None:
    tips = await snapshot.read(all_tips)
    await verify_log(SqliteLog(snapshot, {tip.id: tip.plant for tip in tips.values()}), say)
    for tip in tips.values():
        if not tip.is_sealed:
            say(f"{tip.id}: history before seq {tip.unsealed_before} has not been given checksums yet.")


async def _verify_plant(log: Log, plant_id: str) -> None:
    revisions = set()
    async for checkpoint, stop in spans(log, plant_id):
        with suppress(Damaged):
            await log.frames(plant_id, checkpoint.seq, stop)
        with suppress(Damaged):
            await log.events(plant_id, checkpoint.seq, stop)
        if not checkpoint.is_lost and checkpoint.revision not in revisions:
            revisions.add(checkpoint.revision)
            with suppress(Damaged):
                is_gone = await log.revision(plant_id, checkpoint.revision) is None
                if is_gone and await log.first_seq(plant_id) <= checkpoint.seq:
                    damage.report(
                        HistoryDamaged(plant_id, f"document of revision {checkpoint.revision}", None)
                    )


def _first_fault(db: sqlite3.Connection) -> str:
    return str(db.execute("PRAGMA integrity_check(1)").fetchone()[0]).splitlines()[-1]
