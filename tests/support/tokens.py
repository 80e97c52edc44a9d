"""Tokens put straight into a server's data folder, which is quicker than running `tieline token create`."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from tieline_service.access.tokens import Grant, issue
from tieline_service.store.token_file import TokenFile


def new_token(server, role, name="", **limits):
    token, secret = issue(name, Grant(role, **limits))
    with ThreadPoolExecutor() as thread:  # Playwright has this thread's event loop.
        thread.submit(asyncio.run, TokenFile(server.data_dir).put_token(token)).result()
    return secret
