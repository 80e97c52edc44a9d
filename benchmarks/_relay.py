"""The baseline: a bare FastAPI and uvloop relay, which passes each ingest message to the subscribers."""

import socket
from collections import defaultdict
from contextlib import suppress

import uvicorn
from fastapi import FastAPI, WebSocket, WebSocketDisconnect

app = FastAPI()
subscribers: dict[str, set[WebSocket]] = defaultdict(set)


@app.websocket("/v1/plants/{plant_id}/ingest")
async def ingest(feed: WebSocket, plant_id: str) -> None:
    await feed.accept()
    with suppress(WebSocketDisconnect):
        while (event := await feed.receive())["type"] == "websocket.receive":
            for subscriber in list(subscribers[plant_id]):
                await subscriber.send(event | {"type": "websocket.send"})


@app.websocket("/v1/plants/{plant_id}/stream")
async def stream(subscriber: WebSocket, plant_id: str) -> None:
    await subscriber.accept()
    subscribers[plant_id].add(subscriber)
    await subscriber.receive()
    subscribers[plant_id].discard(subscriber)


if __name__ == "__main__":
    listener = socket.socket(proto=socket.IPPROTO_TCP)
    listener.bind(("127.0.0.1", 0))
    listener.listen(2048)
    print(listener.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(app, log_level="error", ws_per_message_deflate=False)).run([listener])
