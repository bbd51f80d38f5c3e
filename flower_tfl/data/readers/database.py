"""A site's own query, run read-only through SQLAlchemy. Nothing from a request enters it."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from flower_tfl.errors import InputError, shortened
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.site_file import FROM_THE_ENVIRONMENT, DatabaseTable

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection

Records = Sequence[Sequence[Any]]

CHUNK_CELLS = 50_000
CONNECT_SECONDS = 30
LOCK_SECONDS = 30

_CONNECT_LIMIT = {
    "psycopg": "connect_timeout",
    "psycopg2": "connect_timeout",
    "psycopg2cffi": "connect_timeout",
    "pymysql": "connect_timeout",
    "mysqldb": "connect_timeout",
    "mariadbconnector": "connect_timeout",
}
"""Each driver's option that limits the time for connecting. A site's own 'url' may set it."""

_LOCK_LIMIT = {
    "postgresql": "SELECT set_config(name, '{}s', true) FROM pg_settings "
    "WHERE name = 'lock_timeout' AND setting = '0'",
    "mysql": "SET SESSION lock_wait_timeout = {}",
    "mariadb": "SET SESSION lock_wait_timeout = {}",
}
"""These would wait for a locked table for ever, or for a day or more. SQLite waits 5 seconds."""

_FILE_DATABASES = {"sqlite": "SQLite", "duckdb": "DuckDB"}
_WIDER_THAN_PYTHONS = (
    "date",
    "timestamp",
    "timestamptz",
    "time",
    "timetz",
    "interval",
    "json",
    "jsonb",
)
"""PostgreSQL's types with values that psycopg cannot convert, such as the date 'infinity'."""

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
    """A site's [database] table. A SQLite or DuckDB file is found from the site `file`."""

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
        detail = f"{query}: it needs SQLAlchemy. Run `pip install 'flower-tfl[database]'`."
        raise Refusal(reason("lacks_extra", "database"), detail) from None
    url = _url(query)
    options = {"read_only": True} if url.get_backend_name() == "duckdb" and _is_file(url) else {}
    try:
        engine = create_engine(_with_time_limit(url), poolclass=NullPool, connect_args=options)
        connection = engine.connect()
    except (ImportError, exc.NoSuchModuleError) as error:
        raise InputError(
            f"there is no driver for {url.drivername!r} here ({error}). Check the start of 'url', "
            "and install the driver. For PostgreSQL, write postgresql+psycopg:// and run "
            "`pip install 'psycopg[binary]'`. For DuckDB, run `pip install duckdb-engine`."
        ) from None
    except (exc.SQLAlchemyError, TypeError, ValueError) as error:
        raise InputError(_connection_failure(query, _driver_message(error, url))) from None
    with connection:
        try:
            yield _result(connection, query.database.query)
        except exc.SQLAlchemyError as error:
            raise InputError(_query_failure(error, url)) from None


def _result(connection: "Connection", sql: str) -> tuple[list[str], Iterator[Records]]:
    """Make the connection read-only, and start the query."""
    read_only = _READ_ONLY.get(connection.dialect.name)
    if read_only:
        connection.exec_driver_sql(read_only)
    lock_limit = _LOCK_LIMIT.get(connection.dialect.name)
    if lock_limit:
        connection.exec_driver_sql(lock_limit.format(LOCK_SECONDS))
    if connection.dialect.name == "duckdb":
        _require_one_select(connection.connection.driver_connection, sql)
    _keep_odd_cells(connection.dialect.driver, connection.connection.driver_connection)
    as_written = {"no_parameters": True, "stream_results": True}  # so % and : mean nothing here
    result = connection.exec_driver_sql(sql.strip().rstrip(";"), execution_options=as_written)
    header = list(result.keys())
    return header, result.partitions(max(1, CHUNK_CELLS // max(len(header), 1)))


def _require_one_select(duckdb_connection: Any, sql: str) -> None:
    """Refuse all but one SELECT.

    DuckDB runs every statement of a text, and COPY writes files even when it is read-only.
    """
    import duckdb

    try:
        kinds = [statement.type for statement in duckdb_connection.extract_statements(sql)]
    except duckdb.Error as error:
        message = shortened(" ".join(str(error).split()), 400)
        raise InputError(f"the query failed ({message}). Correct 'query'.") from None
    if kinds != [duckdb.StatementType.SELECT]:
        raise InputError("'query' should be one SELECT statement, since it may only read.")


def _keep_odd_cells(driver: str, connection: Any) -> None:
    """A cell that the driver cannot convert arrives as text, and does not stop the other rows."""
    if driver == "pysqlite":
        connection.text_factory = partial(str, encoding="utf-8", errors="backslashreplace")
    elif driver == "psycopg":
        from psycopg.pq import Format

        adapters = connection.adapters
        for name in _WIDER_THAN_PYTHONS:
            usual = adapters.get_loader(adapters.types[name].oid, Format.TEXT)
            adapters.register_loader(name, _or_as_text(usual))


def _or_as_text(usual: Any) -> Any:
    """A loader for psycopg, which falls back on the text that PostgreSQL sent."""
    from psycopg import DataError
    from psycopg.adapt import Loader

    class OrAsText(Loader):
        def __init__(self, oid: int, context: Any = None) -> None:
            super().__init__(oid, context)
            self.convert = usual(oid, context).load

        def load(self, data: Any) -> Any:
            try:
                return self.convert(data)
            except (DataError, NotImplementedError, OverflowError, RecursionError, ValueError):
                return bytes(data).decode(errors="backslashreplace")

    return OrAsText


def _with_time_limit(url: "URL") -> "URL":
    option = _CONNECT_LIMIT.get(url.get_driver_name())
    if option:
        return url.set(query={option: str(CONNECT_SECONDS), **url.query})
    return url


def _is_file(url: "URL") -> bool:
    """Whether the database is a local file. DuckDB can also be in memory, or a service."""
    if url.get_backend_name() == "duckdb":
        return bool(url.database) and not re.match(r":memory:|\w{2,}:", url.database or "")
    return url.get_backend_name() in _FILE_DATABASES


def _with_file_found(url: "URL", folder: Path) -> "URL":
    """The address with its file found from the site file's folder.

    The file must exist, or either driver would make an empty one.
    """
    name = url.database or ""
    is_uri = url.get_backend_name() == "sqlite" and name.startswith("file:")
    if is_uri:
        name = url2pathname(urlsplit(name).path)
    path = folder / Path(name).expanduser()
    if not path.is_file():
        kind = _FILE_DATABASES[url.get_backend_name()]
        raise InputError(f"there is no {kind} file {path}. Correct 'url'.")
    if is_uri:
        options = {**url.query, "mode": "ro", "uri": "true"}
        return url.set(database=path.absolute().as_uri(), query=options)
    return url.set(database=str(path))


def _url(query: Query) -> "URL":
    """The address to connect to, with its file found and its password from the environment."""
    from sqlalchemy import exc, make_url

    try:
        url = make_url(query.database.url)
    except (exc.ArgumentError, ValueError):
        raise InputError(
            "'url' is not an address that SQLAlchemy can read. Write it as "
            '"postgresql+psycopg://user@host/database" or "sqlite:///cohort.db".'
        ) from None
    if _is_file(url):
        url = _with_file_found(url, query.file.parent)
    variable = query.database.password_env
    if variable is None:
        return url
    if variable not in os.environ:
        # A name in small letters may be the password itself, put there by mistake.
        named = variable if variable.isupper() else "that 'password_env' names"
        raise InputError(
            f"the environment variable {named} is not set. Set it to the database's password, "
            "and start the command or the node again."
        )
    return url.set(password=os.environ[variable])


def _driver_message(error: Exception, url: "URL") -> str:
    """The driver's own words, without the password."""
    text = str(getattr(error, "orig", None) or error)
    text = text.replace(url.password, "***") if url.password else text
    return shortened(" ".join(text.partition("\nLINE ")[0].split()), 400)


def _connection_failure(query: Query, message: str) -> str:
    url = query.database.url
    variable = query.database.password_env
    if _is_about_a_lock(message):
        return f"{url} is locked by another program ({message}). Close that, and try again."
    if not any(word in message.lower() for word in ("password", "access denied", "login failed")):
        return (
            f"could not connect to {url} ({message}). Check 'url', that the database is running, "
            "and that this machine may reach it."
        )
    way = f"Check the user in 'url', and the password in {variable}."
    return f"{url} refused the login ({message}). {way if variable else FROM_THE_ENVIRONMENT}"


def _is_about_a_lock(message: str) -> bool:
    return bool(
        re.search(
            r"(?i)lock timeout|lock wait timeout|database is locked|set lock on file", message
        )
    )


def _query_failure(error: Exception, url: "URL") -> str:
    if getattr(error, "connection_invalidated", False):
        return (
            f"the connection was lost before the last row ({_driver_message(error, url)}), so no "
            "row was used. Try again when the database is back."
        )
    message = _driver_message(error, url)
    if _is_about_a_lock(message):
        return (
            f"a table stayed locked by another program ({message}), so no row was read. Try again "
            "when that has finished."
        )
    return (
        f"the query failed ({message}). Try it in your SQL client as the same user, and "
        "correct 'query'. It may only read."
    )
