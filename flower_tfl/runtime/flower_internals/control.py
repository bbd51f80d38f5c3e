"""The analyst's side of a hub: Flower's Control API, with the token that our SuperLink asks for."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import httpx
from flwr.common.serde import fab_to_proto, user_config_from_proto, user_config_to_proto
from flwr.proto import control_pb2
from flwr.supercore.control import ControlHttpClient
from flwr.supercore.fab import Fab
from flwr.supercore.interceptors import RuntimeVersionHttpInterceptor

from flower_tfl.errors import AnalysisError
from flower_tfl.runtime.flower_internals.launchers import TOKEN_HEADER
from flower_tfl.runtime.flower_internals.processes import no_proxy_for_loopback


class HubUnreachable(AnalysisError):
    """Nothing answers at the hub's address."""


class HubRefused(AnalysisError):
    """The hub answered, and said no."""


class _ShowToken:
    """An HTTP interceptor that adds the analyst's token to each call."""

    def __init__(self, token: str) -> None:
        self.token = token

    def intercept(self, context: Any, call_next: Any) -> Any:
        context.request.headers[TOKEN_HEADER] = self.token
        return call_next(context)


class Control:
    """The calls of the Control API that a hub needs."""

    def __init__(self, client: ControlHttpClient) -> None:
        self._client = client

    def nodes(self) -> dict[bytes, Any]:
        """Flower's record of each registered node, by its public key."""
        listed = self._client.ListNodes(control_pb2.ListNodesRequest()).nodes_info
        return {node.public_key: node for node in listed if node.status != "unregistered"}

    def register(self, name: str, public_key: bytes) -> None:
        self._client.RegisterNode(control_pb2.RegisterNodeRequest(public_key=public_key, name=name))

    def unregister(self, node_id: int) -> None:
        self._client.UnregisterNode(control_pb2.UnregisterNodeRequest(node_id=node_id))

    def start_run(self, bundle: bytes, config: dict[str, Any]) -> int:
        fab = fab_to_proto(Fab(hashlib.sha256(bundle).hexdigest(), bundle, {}))
        request = control_pb2.StartRunRequest(fab=fab, override_config=user_config_to_proto(config))
        return int(self._client.StartRun(request).run_id)

    def ending(self, run_id: int) -> str | None:
        """Flower's words on how a run ended, or None while it goes on."""
        runs = self._client.ListRuns(control_pb2.ListRunsRequest(run_id=run_id)).run_dict
        status = runs[run_id].status
        if status.status != "finished":
            return None
        return f"{status.sub_status} {status.details}".strip()

    def unfinished_runs(self) -> list[dict[str, Any]]:
        """The config of each run that has not finished."""
        runs = self._client.ListRuns(control_pb2.ListRunsRequest()).run_dict.values()
        unfinished = [run for run in runs if run.status.status != "finished"]
        return [dict(user_config_from_proto(run.override_config)) for run in unfinished]

    def stop_run(self, run_id: int) -> None:
        """Stop a run. Nothing happens if it has ended, or if a restarted hub has forgotten it."""
        with suppress(httpx.HTTPError):
            self._client.StopRun(control_pb2.StopRunRequest(run_id=run_id))


@contextmanager
def connect(address: str, authority: bytes, token: str) -> Iterator[Control]:
    """Open the Control API. A failed call in the block raises HubRefused or HubUnreachable."""
    interceptors: list[Any] = [
        RuntimeVersionHttpInterceptor(component_name="flwr CLI"),
        _ShowToken(token),
    ]
    os.environ.update(no_proxy_for_loopback())
    client = ControlHttpClient.from_server_address(address, False, authority, interceptors)
    try:
        yield Control(client)
    except httpx.HTTPStatusError as error:
        answer = error.response
        raise HubRefused(
            f"the hub at {address} said {answer.status_code}: {answer.text[:300]}"
        ) from None
    except httpx.TransportError as error:
        raise HubUnreachable(
            f"cannot reach the hub at {address} ({error}). Start it with `flower-tfl hub start`."
        ) from None
    finally:
        client.close()
