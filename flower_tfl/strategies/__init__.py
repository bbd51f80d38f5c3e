"""The target's side of the round, for Flower's Message API and for its legacy API."""

from flower_tfl.strategies.legacy_strategy import LegacyTargetedFederated
from flower_tfl.strategies.server_app import app
from flower_tfl.strategies.targeted import TargetedFederated

__all__ = ["LegacyTargetedFederated", "TargetedFederated", "app"]
