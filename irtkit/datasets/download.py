"""Fetch an example data file that does not ship with irtkit, check its SHA-256, and cache it."""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from irtkit.support.errors import DownloadError, warn
from irtkit.support.files import write_atomically

_SERVER = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class RemoteFile:
    """A file at a fixed commit of a public repository."""

    location: str  # repository/commit/path
    sha256: str

    @property
    def name(self) -> str:
        return self.location.rpartition("/")[2]

    def matches(self, content: bytes) -> bool:
        """Return whether the content has this file's checksum."""
        return hashlib.sha256(content).hexdigest() == self.sha256


def fetch(file: RemoteFile) -> bytes:
    """Return the file's content from the folder IRTKIT_DATA, else the cache, else the server.

    A wrong file in the user's folder is an error, whereas one in the cache is downloaded again.
    """
    url = f"{_SERVER}/{file.location}"
    folder = os.environ.get("IRTKIT_DATA")
    if folder:
        local_copy = Path(folder, file.name)
        if os.path.isfile(local_copy):
            try:
                content = local_copy.read_bytes()
            except OSError as error:
                raise DownloadError(
                    f"Cannot read {local_copy}: {error.strerror}. Check it, or unset IRTKIT_DATA."
                ) from None
            if not file.matches(content):
                raise DownloadError(
                    f"{local_copy} is not the expected file: its SHA-256 should be {file.sha256}. "
                    f"Replace it with an unchanged copy of {url}, or unset IRTKIT_DATA."
                )
            return content

    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "irtkit", file.name)
    with suppress(OSError):  # a file that is absent or unreadable is downloaded
        content = cache.read_bytes()
        if file.matches(content):
            return content

    remedy = (
        f"Get {url} some other way and save it as {cache}, or as {file.name} in a folder that the "
        "environment variable IRTKIT_DATA names."
    )
    content = _download(url, f"Could not download {file.name}", remedy)
    if not file.matches(content):
        raise DownloadError(
            f"The download of {file.name} is not the expected file: its SHA-256 should be "
            f"{file.sha256}. {remedy}"
        )
    _save_to_cache(cache, content)
    return content


def _download(url: str, failure: str, remedy: str) -> bytes:
    """Return the content at a URL. `failure` and `remedy` make up the message if that fails."""
    from http.client import HTTPException
    from urllib.request import urlopen

    try:
        with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            return response.read()
    except (OSError, HTTPException) as error:
        raise DownloadError(f"{failure} ({error}). {remedy}") from None


def _save_to_cache(path: Path, content: bytes) -> None:
    """Write the file. A failure is only a warning, since the data have been fetched."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
    except OSError as error:
        warn(f"{path.name} was not cached ({error}). Set XDG_CACHE_HOME to a writable folder.")
