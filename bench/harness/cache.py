"""The folder where downloads, prepared data and earlier findings are kept between runs."""

import json
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def folder(name: str) -> Path:
    """A subfolder of ``ADSAGA_BENCH_CACHE``, or else of ``bench/.cache``, made if need be."""
    path = Path(os.environ.get("ADSAGA_BENCH_CACHE") or Path(__file__).parents[1] / ".cache") / name
    path.mkdir(parents=True, exist_ok=True)
    return path


def write_whole(path: Path, content: bytes) -> None:
    """Write so that an interrupted run leaves no half file to be mistaken for a whole one."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    partial.write_bytes(content)
    partial.replace(path)


def cached(name: str, build: Callable[[], T], subfolder: str = "prepared") -> T:
    """What ``build`` returns, computed on first use and read from disk afterwards."""
    path = folder(subfolder) / f"{name}.pkl"
    if not path.exists():
        write_whole(path, pickle.dumps(build(), protocol=5))
    with path.open("rb") as file:
        return pickle.load(file)


class Notes:
    """Small findings by key, in a JSON file that a person can read, edit or delete."""

    def __init__(self, name: str) -> None:
        self._path = folder("notes") / f"{name}.json"

    def get(self, key: str) -> Any:
        return self._read().get(key)

    def set(self, key: str, value: Any) -> None:
        write_whole(self._path, json.dumps(self._read() | {key: value}, indent=1, sort_keys=True).encode())

    def _read(self) -> dict[str, Any]:
        return json.loads(self._path.read_bytes()) if self._path.exists() else {}
