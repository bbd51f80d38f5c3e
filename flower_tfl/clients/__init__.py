"""A site's side of the round: the ClientApp, and ways into an existing one."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flower_tfl.clients.handler import add_handler, app, tfl_mod
    from flower_tfl.clients.legacy_client import LegacyClient

__all__ = ["LegacyClient", "add_handler", "app", "tfl_mod"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """On first use, so that the route by files does not import Flower."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from flower_tfl.clients import handler, legacy_client

        return getattr(legacy_client if name == "LegacyClient" else handler, name)
