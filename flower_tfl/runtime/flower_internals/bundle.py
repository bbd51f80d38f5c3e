"""A deployment's app bundle. It holds no code, data or results: only where to find our apps."""

import io
import tomllib
import zipfile
from typing import Any

import tomli_w

from flower_tfl._version import __version__

COMPONENTS = {"serverapp": "flower_tfl.strategies:app", "clientapp": "flower_tfl.clients:app"}
_ALLOWED = {"pyproject.toml", ".info/CONTENT"}


def project() -> dict[str, Any]:
    app = {"publisher": "flower-tfl", "components": COMPONENTS, "config": {"job": ""}}
    about = {"name": "flower-tfl-deployment", "version": __version__, "dependencies": []}
    return {"project": about, "tool": {"flwr": {"app": app}}}


def build_bundle() -> bytes:
    from flwr.cli.build import build_fab_from_files

    return build_fab_from_files({"pyproject.toml": tomli_w.dumps(project()).encode()})[0]


def is_our_bundle(content: bytes) -> bool:
    """Whether a bundle names our apps and holds nothing else. It is never unpacked or run."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if set(archive.namelist()) - _ALLOWED:
                return False
            with archive.open("pyproject.toml") as file:
                keys = tomllib.loads(file.read(2**16).decode())
        return bool(keys["tool"]["flwr"]["app"]["components"] == COMPONENTS)
    except Exception:
        return False
