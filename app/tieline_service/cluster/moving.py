"""Copies the plants, tokens and records of a data folder into a cluster."""

from collections.abc import AsyncIterator, Callable

from tieline_service.cluster.store import JetStreamStore
from tieline_service.errors import Conflict, Fenced, HistoryDamaged
from tieline_service.store.base import Block, Entry, Records, Revision, Store, read_all, spans


async def move(source: Store, target: JetStreamStore, report: Callable[[str], None]) -> None:
    """It can be run again after an interruption, as each plant arrives whole or not at all."""
    plant_ids, present = await source.plant_ids(), set(await target.plant_ids())
    clashes = [each for each in plant_ids if each in present and not await _is_copied(each, source, target)]
    if clashes:
        raise _clash(clashes)
    # The tokens go first, so that the plants are never open to all. One that was revoked since stays so.
    known = {token.id for token in await target.tokens()}
    tokens = [token for token in await source.tokens() if token.id not in known or token.revoked]
    for token in tokens:
        await target.put_token(token)
    if not await _copy_set(source.service_records, target.service_records):
        report("The record of alarms and the audit log are not copied, as the cluster already has its own.")
    for plant_id in plant_ids:
        try:
            if plant_id not in present:
                await target.load(plant_id, _entries(source, plant_id), _whole(source.records(plant_id)))
        except Fenced:
            raise _clash([plant_id]) from None
        report(f"{plant_id}: {'already in the cluster' if plant_id in present else 'copied'}")
    report(f"Plants copied: {len(set(plant_ids) - present)}. Tokens copied: {len(tokens)}.")


async def _is_copied(plant_id: str, source: Store, target: Store) -> bool:
    """Whether the cluster has the folder's last checkpoint, or else its last lasting one, and its frames."""
    last = await source.checkpoint(plant_id)
    if last is None:
        return False
    anchor = last if last.lasting else await source.checkpoint(plant_id, last.seq - 1)
    if anchor is None or await target.checkpoint(plant_id, anchor.seq) != anchor:
        return False
    frames = await source.frames(plant_id, anchor.seq)
    return (await target.frames(plant_id, anchor.seq, anchor.seq + len(frames) // 8 + 1)).startswith(frames)


async def _whole(records: Records) -> AsyncIterator[dict[str, bytes]]:
    """One that is damaged is reported in the log, and left behind."""
    async for values in read_all(records):
        yield {key: value for key, value in values.items() if isinstance(value, bytes)}


async def _copy_set(source: Records, target: Records) -> bool:
    """The service's records belong together, so none is copied if the target has others of its own."""
    wanted = {key: value async for values in _whole(source) for key, value in values.items()}
    present = {key: value async for values in read_all(target) for key, value in values.items()}
    if present.items() <= wanted.items():
        for key in sorted(wanted.keys() - present.keys()):
            if not await target.swap(key, None, wanted[key]):
                return False
        return True
    return wanted.items() <= present.items()


async def _entries(source: Store, plant_id: str) -> AsyncIterator[Entry]:
    """One for each checkpoint, with the frames and events up to the next."""
    bounds = [(checkpoint.seq, stop) async for checkpoint, stop in spans(source, plant_id)]
    revision = 0
    for start, stop in reversed(bounds):
        checkpoint = await source.checkpoint(plant_id, start)
        document = await source.revision(plant_id, checkpoint.revision) if checkpoint else None
        if checkpoint is None or not checkpoint.data or document is None:
            raise HistoryDamaged(plant_id, "checkpoint", start)
        frames = await source.frames(plant_id, start, stop)
        yield Entry(
            plant_id,
            revisions=[Revision(checkpoint.revision, document)] if checkpoint.revision != revision else [],
            blocks=[Block(start, frames)] if frames else [],
            checkpoints=[checkpoint],
            events=await source.events(plant_id, start, stop),
        )
        revision = checkpoint.revision


def _clash(plant_ids: list[str]) -> Conflict:
    return Conflict(
        f"The cluster already has {', '.join(plant_ids)}, with a history other than the folder's. "
        "Delete each from the cluster or from the folder, and try again."
    )
