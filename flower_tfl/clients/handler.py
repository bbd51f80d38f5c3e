"""The message handler, as a ClientApp of its own or inside a host's. Public Flower API only."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from flower_tfl.clients.holding import reply_over_flower
from flower_tfl.clients.site import Site, log
from flower_tfl.clients.target_node import act_as_target
from flower_tfl.errors import falling_back
from flower_tfl.estimation.samples.compute import BATCHED, Compute
from flower_tfl.protocol import flower_records

SITE_KEY = "tfl-site"
RESULTS_KEY = "tfl-results"

SiteLike = Site | str | os.PathLike[str]
SiteSource = SiteLike | Callable[[Context], SiteLike] | None
Handler = Callable[[Message, Context], Message]


def as_site(site: SiteLike) -> Site:
    return site if isinstance(site, Site) else Site.load(site)


def make_handler(site: SiteSource, compute: Compute = BATCHED) -> Handler:
    def handle(message: Message, context: Context) -> Message:
        # Flower would send an exception's text to the server, and it can hold a cell or a path.
        try:
            given = site(context) if callable(site) else site
            own = as_site(str(context.node_config[SITE_KEY]) if given is None else given)
            if flower_records.STEP in flower_records.config_of(message.content):
                results = context.node_config.get(RESULTS_KEY)
                content = act_as_target(
                    own, message.content, Path(str(results)) if results else None
                )
            else:
                read = partial(flower_records.request_from_records, message.content)
                reply = reply_over_flower(own, read, compute)
                content = flower_records.reply_to_records(reply)
            return Message(content, reply_to=message)
        except Exception as error:
            falling_back(error)
            log.exception("Could not answer. Check the site file (node config %r).", SITE_KEY)
            return Message(Error(2, "flower-tfl: see the site's own log."), reply_to=message)

    return handle


def add_handler(app: ClientApp, site: SiteSource = None) -> None:
    """Let a ClientApp answer studies beside its own work.

    Parameters
    ----------
    app : flwr.clientapp.ClientApp
    site : Site, path or function, optional
        The site, its site file, or a function from Flower's Context to either. By default, the
        path in the node config's key `tfl-site`.

    Examples
    --------
    >>> app = ClientApp()
    >>> add_handler(app, "north.toml")
    """
    app.query(flower_records.ACTION)(make_handler(site))


def tfl_mod(site: SiteSource = None) -> Callable[[Message, Context, Handler], Message]:
    """A mod that answers studies, for `ClientApp(client_fn=...)`, which takes no handlers.

    Mods that are listed after this one never see a study's messages.

    Parameters
    ----------
    site : Site, path or function, optional
        The site, its site file, or a function from Flower's Context to either. By default, the
        path in the node config's key `tfl-site`.

    Examples
    --------
    >>> app = ClientApp(client_fn=client_fn, mods=[tfl_mod("north.toml")])  # doctest: +SKIP
    """
    handle = make_handler(site)

    def mod(message: Message, context: Context, call_next: Handler) -> Message:
        ours = message.metadata.message_type == flower_records.MESSAGE_TYPE
        return (handle if ours else call_next)(message, context)

    return mod


app = ClientApp()
add_handler(app)
