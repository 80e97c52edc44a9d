"""A worker process: runs pickled jobs from its standard input for as long as the service lives."""

import gc
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from importlib import import_module
from typing import BinaryIO

from tieline.errors import TielineError
from tieline_service.plants.workers import LENGTH, UNWANTED


def _read_jobs(requests: BinaryIO, jobs: queue.SimpleQueue[bytes]) -> None:
    while len(header := requests.read(LENGTH.size)) == LENGTH.size:
        if job := requests.read(LENGTH.unpack(header)[0]):
            UNWANTED.clear()
            jobs.put(job)
        else:  # An empty message calls off the job before it.
            UNWANTED.set()
    os._exit(0)  # The service has gone, so a job in progress is of no use.


def _run(job: bytes) -> tuple[bool, object]:
    try:
        return True, pickle.loads(job)()
    except TielineError as error:
        return False, error
    except Exception:
        return False, RuntimeError(traceback.format_exc())


def _write(results: BinaryIO, value: object) -> None:
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    try:
        results.writelines([LENGTH.pack(len(data)), data])
        results.flush()
    except OSError:
        os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows sends the service's Ctrl-C to its workers too.
    # On Windows, a numerical library hangs as it loads while another thread reads the standard input.
    requests = os.fdopen(os.dup(sys.stdin.fileno()), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    # Numerical libraries print to the standard output, which must carry only results.
    results = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    gc.set_threshold(10_000)  # Imports would otherwise spend a tenth of their time collecting.
    import_module("tieline_service.plants.jobs")
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read_jobs, args=(requests, jobs), daemon=True).start()
    _write(results, "ready")
    while True:
        _write(results, _run(jobs.get()))


if __name__ == "__main__":
    main()
