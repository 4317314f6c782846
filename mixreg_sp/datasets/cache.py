"""A table that is downloaded once, into the user's cache."""

from __future__ import annotations

import contextlib
import os
import sys
import uuid
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ..exceptions import DataError, MixtureError

SECONDS_TO_ANSWER = 60


def _folder() -> Path:
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
    chosen = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(chosen or Path.home() / usual) / "mixreg_sp"


def downloaded(url: str, name: str, read: Callable[[bytes], pd.DataFrame]) -> pd.DataFrame:
    """Parse the cached or downloaded file with ``read``. Only a file that it accepts is kept."""
    # Imported here, because they slow the package's own import.
    from http.client import HTTPException
    from urllib.request import urlopen

    path = _folder() / name
    with contextlib.suppress(OSError, DataError):
        return read(path.read_bytes())
    try:
        with urlopen(url, timeout=SECONDS_TO_ANSWER) as response:
            content = response.read()
        table = read(content)
    except (OSError, HTTPException, DataError) as error:
        raise MixtureError(
            f"The table could not be downloaded ({error}). Users report that the publisher now "
            f"wants an account. Log in with a browser, save {url} and pass that file as path= or "
            f"copy it to {path}."
        ) from error
    # Write and then rename, so that no reader sees a partial file. The cache may be read-only.
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        partial.write_bytes(content)
        partial.replace(path)
    return table
