"""Making sites each other's peers."""

import tomllib

from helpers import write_toml

from flower_tfl.privacy.peers import make_key


def set_keys(file, **keys):
    write_toml(file, tomllib.loads(file.read_text()) | keys)


def introduce(files):
    """Every site gets a key, and the same list of all of them."""
    for name, file in files.items():
        make_key(file, name)
    for file in files.values():
        set_keys(file, peers={name: str(own.with_suffix(".pub")) for name, own in files.items()})
    return files
