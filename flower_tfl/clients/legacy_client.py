"""The client for Flower's legacy API."""

from flwr.client import NumPyClient
from flwr.common import NDArrays, Scalar

from flower_tfl.clients.handler import SiteLike, as_site
from flower_tfl.clients.holding import reply_over_flower
from flower_tfl.clients.site import log
from flower_tfl.errors import falling_back
from flower_tfl.protocol import flower_records


class LegacyClient(NumPyClient):
    """Answers `LegacyTargetedFederated`. A host's own `fit` can hand a study over to this one's.

    Parameters
    ----------
    site : Site or path
        The site, or its site file.

    Examples
    --------
    >>> def client_fn(context):
    ...     return LegacyClient("north.toml").to_client()
    """

    def __init__(self, site: SiteLike) -> None:
        self._site = site

    @staticmethod
    def is_study(config: dict[str, Scalar]) -> bool:
        """Whether a `fit` call is a study's request, and not the host's own training."""
        return flower_records.REQUEST in config

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        try:
            reply = reply_over_flower(
                as_site(self._site), lambda: flower_records.request_from_config(config)
            )
            header, arrays = flower_records.split_reply(reply)
            return (
                list(arrays.values()),
                1,
                {flower_records.REPLY: header, flower_records.ARRAYS: ",".join(arrays)},
            )
        except Exception as error:  # Flower would send its text to the server
            falling_back(error)
            log.exception("Could not answer. Check the site file.")
        raise RuntimeError("flower-tfl: see the site's own log.")
