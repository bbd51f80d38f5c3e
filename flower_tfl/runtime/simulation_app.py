"""The apps behind `flwr run strategies/simulation`."""

from flower_tfl.rehearsal.apps import client, server

__all__ = ["client", "server"]
