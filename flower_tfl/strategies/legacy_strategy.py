"""The same strategy for Flower's legacy API. Public Flower API only."""

from functools import partial
from typing import Any

from flwr.app import Error
from flwr.common import FitIns, FitRes, Parameters, Scalar, ndarrays_to_parameters
from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy

from flower_tfl.protocol import flower_records
from flower_tfl.strategies.coordinator import Coordinator

_CODES = {"Message Unavailable": 3, "Reply Message Unavailable": 4, "Node Unavailable": 5}
"""How the SuperLink's own reasons begin, and the error codes that go with them."""


class LegacyTargetedFederated(Coordinator, Strategy):
    """`TargetedFederated` for Flower's legacy API. It talks to `LegacyClient`, in round 1 alone.

    The deadline for replies is Flower's own: `ServerConfig(num_rounds=1, round_timeout=...)`.

    Parameters
    ----------
    study : Study
    target : Site
    sources : list of str or int, optional
        The sources' names, or how many to wait for. By default, the study's `min_sources`.
    connect_timeout : float
        Seconds to wait for them to connect.
    messages : str or path, optional
        A folder in which to save the request, and each reply as it arrives.

    Examples
    --------
    >>> strategy = LegacyTargetedFederated(study, target, sources=2)  # doctest: +SKIP
    >>> start_server(config=ServerConfig(num_rounds=1), strategy=strategy)  # doctest: +SKIP
    >>> strategy.result.save("out")  # doctest: +SKIP
    """

    _proxies: dict[str, tuple[int, ClientProxy]]

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters:
        """Empty, so that Flower does not ask a site for some."""
        return ndarrays_to_parameters([])

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        if server_round != 1:
            return []
        roll = self._open()
        self._proxies = {}

        def look() -> dict[int, str]:
            connected = list(client_manager.all().values())
            return {self._node(proxy): "" for proxy in connected}

        instructions = FitIns(
            ndarrays_to_parameters([]), {flower_records.REQUEST: roll.request.encoded}
        )
        asked = roll.call(look, self._connect_timeout)
        return [(proxy, instructions) for node, proxy in self._proxies.values() if node in asked]

    def _node(self, proxy: ClientProxy) -> int:
        """Number a node ourselves: under `start_server` a proxy has a `cid`, and no `node_id`."""
        node, _ = self._proxies.setdefault(proxy.cid, (len(self._proxies), proxy))
        return node

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters, dict[str, Scalar]]:
        roll = self._roll
        assert roll is not None
        for proxy, fit in results:
            names = str(fit.metrics.get(flower_records.ARRAYS, "")).split(",")
            arrays = dict(zip(names, fit.parameters.tensors, strict=False))
            roll.receive(self._node(proxy), partial(flower_records.join_reply, fit.metrics, arrays))
        for failure in failures:
            roll.fail(None, _error_code(failure))
        self._combine()
        beta = self._primary()
        return ndarrays_to_parameters([] if beta is None else [beta]), {}

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[Any]:
        return []

    def aggregate_evaluate(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[None, dict[str, Scalar]]:
        return None, {}

    def evaluate(self, server_round: int, parameters: Parameters) -> None:
        return None


def _error_code(failure: tuple[ClientProxy, FitRes] | BaseException) -> int:
    """Flower's code for a failure, or 0 if it cannot be told.

    Flower's workflow passes its Error on. Its older server passes on only the text.
    """
    cause = failure.args[0] if isinstance(failure, BaseException) and failure.args else None
    if isinstance(cause, Error):
        return cause.code
    reason = str(cause).partition("(reason: Error: ")[2]
    return next((code for start, code in _CODES.items() if reason.startswith(start)), 0)
