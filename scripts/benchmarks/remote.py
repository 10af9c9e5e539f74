"""The peers that live in other environments, as actions that take turns with ours."""

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np


class Peers:
    """One process of peers.py for each interpreter. They end when this one does."""

    def __init__(self, interpreters):
        script, pipe = Path(__file__).with_name("peers.py"), subprocess.PIPE
        self._processes = [
            subprocess.Popen([python, script], stdin=pipe, stdout=pipe, text=True)
            for python in interpreters
        ]

    def answers(self, task, arrays):
        """For each peer: its process, and its answer."""
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := str(Path(folder, "case.npz")), **arrays)
            return {
                name: (process, answer)
                for process in self._processes
                for name, answer in _ask(process, task, path).items()
            }

    def actions(self, task, arrays):
        """Each with the seconds of its `first` call."""
        return {
            name: SimpleNamespace(turn=partial(_ask, process, "turn", name), first=first)
            for name, (process, first) in self.answers(task, arrays).items()
        }


def _ask(process, *request):
    print(json.dumps(request), file=process.stdin, flush=True)
    if not (line := process.stdout.readline()):
        raise SystemExit(f"The peers in {process.args[0]} failed.")
    return json.loads(line)
