"""The names of a report's files, and which of those in a folder an earlier report wrote.

No name holds any of the user's text, so none can point outside the folder.
"""

import contextlib
import hashlib
import re
from collections.abc import Container, Mapping
from pathlib import Path

PAGE = "index.html"
NAMES = re.compile(
    r"index\.html|(map|curves|diagram|equilibria|attractor|portrait|series|elasticities)"
    r"(-\d+)?\.(pdf|nc)"
)
_LISTED = re.compile(r'<meta name="ensemble-file" content="(\S+) (\w+)">')


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digests(folder: Path) -> dict[str, str]:
    return {path.name: _digest(path) for path in sorted(folder.iterdir())}


def listing(files: Mapping[str, str]) -> str:
    """The lines of the page's head that `listed_in` reads."""
    lines = (f'<meta name="ensemble-file" content="{name} {d}">' for name, d in files.items())
    return "\n".join(lines)


def listed_in(folder: Path) -> dict[str, str]:
    """The files of the report in `folder`, if there is one, with their digests."""
    try:
        head = (folder / PAGE).read_text("utf-8", errors="replace").partition("</head>")[0]
    except OSError:
        return {}
    return {name: digest for name, digest in _LISTED.findall(head) if NAMES.fullmatch(name)}


def remove_outdated(folder: Path, earlier: Mapping[str, str], current: Container[str]) -> None:
    """Remove what only the earlier report wrote, unless it has been changed since."""
    for name, digest in earlier.items():
        path = folder / name
        with contextlib.suppress(OSError):
            if name not in current and not path.is_symlink() and _digest(path) == digest:
                path.unlink()
