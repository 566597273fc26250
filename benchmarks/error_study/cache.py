"""References on disk, one file for each seed and content of its problem."""

import dataclasses
import hashlib
import os
import pickle
from pathlib import Path

import numpy as np

REVISION = 1  # raise it when a reference gives another answer to the same problem


def _content(value):
    if dataclasses.is_dataclass(value):
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return [type(value).__name__, _content(fields)]
    if isinstance(value, dict):
        return _content(sorted(value.items()))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_content(each) for each in value] if isinstance(value, list | tuple) else value


def cached(directory, seed, problem, compute):
    if directory is None:
        return compute()
    digest = hashlib.sha256(repr([REVISION, _content(problem)]).encode()).hexdigest()
    path = Path(directory) / f"{seed}-{digest[:16]}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    answers = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")  # another run may be reading the directory
    partial.write_bytes(pickle.dumps(answers))
    partial.replace(path)
    return answers
