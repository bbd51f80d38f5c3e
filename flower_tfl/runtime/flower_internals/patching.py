"""Replacing a name inside Flower."""


def replace(owner: object, name: str, value: object) -> None:
    if not hasattr(owner, name):
        raise SystemExit(f"This version of Flower has no {name}, so flower-tfl cannot secure it.")
    setattr(owner, name, value)
