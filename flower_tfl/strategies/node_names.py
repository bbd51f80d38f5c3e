"""The names of a Grid's nodes, which only newer versions of Flower's public API give."""

from importlib import metadata

from flwr.serverapp import Grid

from flower_tfl.errors import InputError


def nodes_of(grid: Grid) -> dict[int, str]:
    """Each connected node's registered name. An older Grid knows only ids, so names are empty."""
    if not hasattr(grid, "get_nodes"):
        return dict.fromkeys(grid.get_node_ids(), "")
    return {node.node_id: getattr(node, "name", "") for node in grid.get_nodes()}


def require_names(grid: Grid) -> None:
    """A neutral hub finds the target by its node's name."""
    if not hasattr(grid, "get_nodes"):
        raise InputError(
            f"this Grid of Flower {metadata.version('flwr')} gives no names of nodes, so the "
            "target cannot be one. Run the ServerApp at the target, with the target as a tfl.Site."
        )
