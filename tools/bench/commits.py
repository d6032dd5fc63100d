"""Another commit's source, unpacked so that it can be run."""

import io
import subprocess
import tempfile
import zipfile
from pathlib import Path

import platformdirs

from stream.errors import InputError

OWN_SOURCE = Path(__file__).parents[2]
PACKAGES = ("stream", "nodes", "tools", "configs")


def _git(*arguments: str) -> bytes | None:
    """None if git refuses."""
    try:
        done = subprocess.run(["git", "-C", str(OWN_SOURCE), *arguments], capture_output=True, check=False)
    except FileNotFoundError:
        raise InputError("--against needs git, which was not found; install it") from None
    return None if done.returncode else done.stdout


def unpack_commit(commit: str) -> Path:
    """The folder is kept in the user's cache, so that the commit's kernels are compiled only once."""
    if not (OWN_SOURCE / ".git").exists():
        raise InputError(f"--against needs Wingstream's history, and {OWN_SOURCE} has none; run it from a git clone")
    found = _git("rev-parse", "--verify", "--end-of-options", f"{commit}^{{commit}}")
    if found is None:
        raise InputError(f"--against {commit}: this clone has no such commit; choose one from 'git log'")
    name = found.decode().strip()
    folder = platformdirs.user_cache_path("wingstream", appauthor=False) / "commits" / name
    if folder.is_dir():
        return folder
    archive = _git("archive", "--format=zip", name, *PACKAGES)
    if archive is None:
        raise InputError(f"--against {commit}: that commit holds no whole Wingstream; choose a later one")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as partial, zipfile.ZipFile(io.BytesIO(archive)) as files:
            files.extractall(Path(partial) / name)
            return (Path(partial) / name).rename(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}); make room for it") from None
