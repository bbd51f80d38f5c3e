"""A site's own query, run read-only through SQLAlchemy. Nothing from a request enters it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flower_tfl.errors import InputError, shortened
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.database_keys import FROM_THE_ENVIRONMENT, DatabaseTable

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection

Records = Sequence[Sequence[Any]]

CHUNK_CELLS = 50_000
CONNECT_SECONDS = 30

_READ_ONLY = {
    "postgresql": "SET TRANSACTION READ ONLY",
    "sqlite": "PRAGMA query_only = ON",
    "mysql": "START TRANSACTION READ ONLY",
    "mariadb": "START TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
}
"""Other databases have no such statement. In all of them, the transaction is rolled back."""


@dataclass(frozen=True)
class Query:
    """`file` is the site file, from whose folder a SQLite file is found."""

    database: DatabaseTable
    file: Path

    def __str__(self) -> str:
        return f"{self.file.name}, [database]"


@contextmanager
def running(query: Query) -> Iterator[tuple[list[str], Iterator[Records]]]:
    """The names of the result's columns, and its rows a chunk at a time."""
    try:
        from sqlalchemy import NullPool, create_engine, exc
    except ImportError:
        said = f"{query}: it needs SQLAlchemy. Run `pip install 'flower-tfl[database]'`."
        raise Refusal(reason("lacks_extra", "database"), said) from None
    url = _url(query)
    try:
        connection = create_engine(url, poolclass=NullPool).connect()
    except (ImportError, exc.NoSuchModuleError) as error:
        raise InputError(
            f"there is no driver for {url.drivername!r} here ({error}). Check the start of 'url', "
            "and install the driver. For PostgreSQL, write postgresql+psycopg:// and run "
            "`pip install 'psycopg[binary]'`."
        ) from None
    except (exc.SQLAlchemyError, TypeError, ValueError) as error:
        raise InputError(_not_connected(query, _said(error, url))) from None
    with connection:
        try:
            yield _result(connection, query.database.query)
        except exc.SQLAlchemyError as error:
            raise InputError(_failed(error, url)) from None


def _result(connection: "Connection", sql: str) -> tuple[list[str], Iterator[Records]]:
    if statement := _READ_ONLY.get(connection.dialect.name):
        connection.exec_driver_sql(statement)
    as_written = {"no_parameters": True, "stream_results": True}  # so % and : mean nothing here
    result = connection.exec_driver_sql(sql.strip().rstrip(";"), execution_options=as_written)
    header = list(result.keys())
    return header, result.partitions(max(1, CHUNK_CELLS // max(len(header), 1)))


def _url(query: Query) -> "URL":
    from sqlalchemy import exc, make_url

    try:
        url = make_url(query.database.url)
    except (exc.ArgumentError, ValueError):
        raise InputError(
            "'url' is not an address that SQLAlchemy can read. Write it as "
            '"postgresql+psycopg://user@host/database" or "sqlite:///cohort.db".'
        ) from None
    if url.get_backend_name() == "postgresql" and "psycopg" in url.drivername:
        url = url.set(query={"connect_timeout": str(CONNECT_SECONDS), **url.query})
    if url.get_backend_name() == "sqlite":
        path = query.file.parent / Path(url.database or "").expanduser()
        if not path.is_file():  # SQLite would make an empty one
            raise InputError(f"there is no SQLite file {path}. Correct 'url'.")
        url = url.set(database=str(path))
    if (variable := query.database.password_env) is None:
        return url
    if variable not in os.environ:
        # A name in small letters may be the password itself, put there by mistake.
        named = variable if variable.isupper() else "that 'password_env' names"
        raise InputError(
            f"the environment variable {named} is not set. Set it to the database's password, "
            "and start the command or the node again."
        )
    return url.set(password=os.environ[variable])


def _said(error: Exception, url: "URL") -> str:
    """The driver's own words, without the password."""
    text = str(getattr(error, "orig", None) or error)
    text = text.replace(url.password, "***") if url.password else text
    return shortened(" ".join(text.partition("\nLINE ")[0].split()), 400)


def _not_connected(query: Query, said: str) -> str:
    url, variable = query.database.url, query.database.password_env
    if not any(word in said.lower() for word in ("password", "access denied", "login failed")):
        return (
            f"could not connect to {url} ({said}). Check 'url', that the database is running, and "
            "that this machine may reach it."
        )
    way = f"Check the user in 'url', and the password in {variable}."
    return f"{url} refused the login ({said}). {way if variable else FROM_THE_ENVIRONMENT}"


def _failed(error: Exception, url: "URL") -> str:
    if getattr(error, "connection_invalidated", False):
        return (
            f"the connection was lost before the last row ({_said(error, url)}), so no row was "
            "used. Try again when the database is back."
        )
    return (
        f"the query failed ({_said(error, url)}). Try it in your SQL client as the same user, and "
        "correct 'query'. It may only read."
    )
