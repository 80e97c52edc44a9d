"""The data folder: its databases, and the manifest by which a lost one is told from one not yet made."""

import os
import re
import secrets
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from tieline_service.errors import Damaged, StartupError, StoreError
from tieline_service.store import damage
from tieline_service.store.schema import LOG, MIGRATIONS, migrate, version_of

MANIFEST = "manifest.txt"
_LOCK = "lock"
_SMALLEST_DATABASE = 512
_BUSY_SECONDS = 30.0
# Our statements are fixed, so a plain error, such as "no such column", means that the schema has changed.
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class Folder:
    """Databases are named by their file. Failures are StoreError, and StartupError for a later format."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def has(self, name: str) -> bool:
        """False if the database was never made. Raises Damaged if it is gone or empty."""
        with self.failures(name):
            # A database is in place before anything says so, so this must be asked first.
            is_expected = self._expects(name)
            with suppress(FileNotFoundError, NotADirectoryError):
                if (self.path / name).stat().st_size < _SMALLEST_DATABASE:
                    raise self.damaged(name, "it is empty or cut short")
                return True
        if is_expected:
            raise self.damaged(name, "it is gone")
        return False

    def names(self) -> list[str]:
        """The databases that are there or should be. Raises StartupError if this is no data folder."""
        names = [name for name in MIGRATIONS if self._expects(name) or (self.path / name).exists()]
        if not names:
            raise StartupError(f"{self.path} is not a Tieline data folder. Give one with --data-dir.")
        return names

    def ensure(self, name: str) -> None:
        """Makes the database if there never was one. It appears whole, so an empty file is always damage."""
        with self.failures(name):
            if not self.has(name):
                self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
                with self.draft(name) as draft, closing(connect(draft, "rwc")) as db:
                    migrate(db, MIGRATIONS[name])
            self.expect(name)

    def open(self, name: str) -> sqlite3.Connection:
        """The database at the latest schema, made or migrated if need be."""
        self.ensure(name)
        with self.failures(name):
            db = connect(self.path / name, "rw")
            try:
                if self.version(name, db) < len(MIGRATIONS[name]):
                    migrate(db, MIGRATIONS[name])
            except BaseException:
                db.close()
                raise
        return db

    def version(self, name: str, db: sqlite3.Connection) -> int:
        version = version_of(db)
        if version < 1:
            raise self.damaged(name, "it has no schema")
        if version > (latest := len(MIGRATIONS[name])):
            raise StartupError(
                f"{self.path / name} has schema version {version}, and this release reads up to {latest}. "
                "Upgrade Tieline, or use another --data-dir. If no later release has used it, it is damaged."
            )
        return version

    def expect(self, name: str) -> None:
        if name not in self._listed():
            with (self.path / MANIFEST).open("a", encoding="ascii") as manifest:
                manifest.write(f"{name}\n")
            _sync(self.path / MANIFEST)

    @contextmanager
    def draft(self, name: str) -> Iterator[Path]:
        """A path to write, which takes the name when it is whole, unless another process was first."""
        path = self.path / name
        draft = self.path / f"draft-{secrets.token_hex(4)}"
        try:
            yield draft
            _sync(draft)
            try:
                os.link(draft, path)
            except OSError:
                if not path.exists():  # Some file systems have no links.
                    draft.rename(path)
            if sys.platform != "win32":
                _sync(self.path, os.O_RDONLY)
        finally:
            draft.unlink(missing_ok=True)

    def lock(self) -> sqlite3.Connection:
        """Held until closed. SQLite's own file lock works on every system, and dies with the process."""
        try:
            lock = sqlite3.connect(
                self.path / _LOCK, timeout=1, isolation_level=None, check_same_thread=False
            )
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise StartupError(
                    f"The data folder {self.path} is in use by another Tieline process. "
                    "Stop that one, or give this one its own --data-dir."
                ) from None
            raise StartupError(
                f"{self.path} cannot be the data folder: {error}. Choose another --data-dir."
            ) from None
        return lock

    @contextmanager
    def failures(self, name: str) -> Iterator[None]:
        """Tells damage, which stays, from a disk that is full or failing, which may pass."""
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
            if is_damage(error):
                raise self.damaged(name, str(error)) from error
            raise StoreError(
                f"{self.path / name} is not available ({error}). "
                "Check the disk of the data folder for space and faults, and the folder's permissions."
            ) from error

    def damaged(self, name: str, how: str) -> Damaged:
        return damage.report(
            Damaged(
                f"{self.path / name} is damaged: {how}. With the service stopped, restore it from a backup, "
                "or run `tieline verify --repair` to go on with what is left."
            )
        )

    def _expects(self, name: str) -> bool:
        """Folders of format 1 have no manifest, but a service that has used one has left its lock."""
        return name in self._listed() or (name == LOG and (self.path / _LOCK).exists())

    def _listed(self) -> list[str]:
        with suppress(FileNotFoundError, NotADirectoryError):
            return (self.path / MANIFEST).read_text("utf-8-sig", errors="replace").split()
        return []


def connect(path: Path, mode: str, lenient: bool = False) -> sqlite3.Connection:
    """`mode` is SQLite's: "ro", "rw", or "rwc" to create the file. `lenient` opens one that is cut short."""
    # SQLite takes a Windows share as a path, and refuses it as a host.
    location = re.sub("^file://(?=[^/])", "file:////", path.absolute().as_uri())
    uri = f"{location}?mode={mode}"
    db = sqlite3.connect(uri, _BUSY_SECONDS, uri=True, isolation_level=None, check_same_thread=False)
    db.text_factory = lambda text: text.decode(errors="replace")
    db.execute(f"PRAGMA writable_schema = {lenient}")
    db.execute("PRAGMA cell_size_check = ON")
    db.execute("PRAGMA fullfsync = ON")  # On macOS, a plain fsync leaves the data in the drive's cache.
    return db


def is_damage(error: Exception) -> bool:
    """SQLite's message about a broken schema may itself be no text."""
    code = getattr(error, "sqlite_errorcode", None)
    return isinstance(error, UnicodeDecodeError) or (code is not None and code & 0xFF in _DAMAGE)


def _sync(path: Path, flags: int = os.O_RDWR) -> None:
    """Windows syncs only what is open for writing."""
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":
            import fcntl

            with suppress(OSError):  # Not every file system has it.
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)
