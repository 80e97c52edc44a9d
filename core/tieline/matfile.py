"""Loads MATLAB files. SciPy's reader crashes its whole process on some damaged ones, so it gets its own."""

import pickle
import subprocess
import sys
from typing import Any

_LOAD = """
import io, pickle, sys, scipy.io
variables = scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells={})
pickle.dump(variables, sys.stdout.buffer)
"""


def load_variables(data: bytes, simplify_cells: bool = False) -> dict[str, Any]:
    """As `scipy.io.loadmat`, without the file's header. Raises ValueError with the reader's complaint."""
    command = [sys.executable, "-P", "-c", _LOAD.format(simplify_cells)]
    loaded = subprocess.run(command, input=data, capture_output=True)
    if loaded.returncode:
        complaints = loaded.stderr.decode(errors="replace").splitlines() or ["its reader crashed"]
        raise ValueError(complaints[-1])
    return {name: value for name, value in pickle.loads(loaded.stdout).items() if name[:2] != "__"}
