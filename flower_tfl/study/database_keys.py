"""The [database] table of a site file. No message about it repeats what could be a password."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from flower_tfl.errors import InputError
from flower_tfl.study.settings import Name, Section, Text

_PASSWORD_IN_URL = re.compile(r"://[^:/]*:[^@]*@|(?:password|pwd)(?:=|%3d)", re.IGNORECASE)
_READS = re.compile(r"(?:\s|--[^\n]*+|/\*.*?\*/|\()*+(?:select|with|table)\b", re.I | re.DOTALL)

FROM_THE_ENVIRONMENT = (
    'Put the password in an environment variable, and name that: password_env = "TFL_PASSWORD".'
)


class DatabaseTable(Section):
    url: Text
    query: Text
    password_env: Name | None = None


def _checked(keys: Any) -> Any:
    """These raise InputError, since the usual message would show the value."""
    if keys is None or isinstance(keys, DatabaseTable):
        return keys
    if not isinstance(keys, dict):
        raise InputError("key 'database' should be a table: [database], with 'url' and 'query'.")
    if "password" in keys or _PASSWORD_IN_URL.search(str(keys.get("url"))):
        raise InputError(f"[database] holds a password. Take it out. {FROM_THE_ENVIRONMENT}")
    if not str(keys.get("password_env") or "none").isidentifier():
        raise InputError(
            f"key 'database.password_env' is no variable's name. {FROM_THE_ENVIRONMENT}"
        )
    if isinstance(query := keys.get("query"), str) and not _READS.match(query):
        raise InputError(
            "key 'database.query' should be one query that starts with SELECT or WITH, such as "
            '"SELECT * FROM cohort". Make any view or table that it needs beforehand.'
        )
    return keys


Database = Annotated[DatabaseTable | None, BeforeValidator(_checked)]
