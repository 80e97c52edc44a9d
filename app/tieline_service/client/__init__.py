"""A client for the service that reconnects, resends what was not acknowledged, and resumes subscriptions."""

from tieline_service.client.asynchronous import AsyncClient
from tieline_service.client.blocking import Client, Feed
from tieline_service.client.endpoint import ClientError
from tieline_service.client.feed import AsyncFeed

__all__ = ["AsyncClient", "AsyncFeed", "Client", "ClientError", "Feed"]
