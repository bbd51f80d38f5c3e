"""A real PostgreSQL server on loopback, for the tests and the benchmark."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psycopg

PASSWORD = "p@ss:w/rd%41 é"
TYPES = {"f": "double precision", "i": "bigint", "b": "boolean"}


def programs():
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    return found[-1] and Path(found[-1]).parent


@dataclass(frozen=True)
class Server:
    port: int

    @property
    def url(self):
        return f"postgresql+psycopg://reader@127.0.0.1:{self.port}/postgres"

    def connect(self):
        return psycopg.connect(
            f"host=127.0.0.1 port={self.port} user=reader dbname=postgres",
            password=PASSWORD,
            autocommit=True,
        )

    def run(self, sql):
        with self.connect() as connection:
            cursor = connection.execute(sql)
            return cursor.fetchall() if cursor.description else None

    def load(self, table, frame, **types):
        kinds = {name: TYPES.get(frame[name].dtype.kind, "text") for name in frame} | types
        columns = ", ".join(f'"{name}" {kind}' for name, kind in kinds.items())
        self.run(f"DROP TABLE IF EXISTS {table}; CREATE TABLE {table} ({columns})")
        with (
            self.connect() as connection,
            connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv)") as copy,
        ):
            copy.write(frame.to_csv(index=False, header=False))


@contextmanager
def running_postgres():
    """Its one user may do anything, so only flower-tfl can keep a query from writing."""
    user = {"user": "postgres"} if os.getuid() == 0 else {}  # it will not run as root
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, **user)

        def call(program, *arguments):
            command = [programs() / program, "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL, **user)

        login = ["-U", "reader", "-A", "scram-sha-256", "--pwfile", "password"]
        call("initdb", *login, "-E", "UTF8", "--no-locale", "--no-sync")
        options = f"-h 127.0.0.1 -p {port} -k '' -F"
        call("pg_ctl", "-o", options, "-l", "log", "-w", "start")
        try:
            yield Server(port)
        finally:
            call("pg_ctl", "-m", "immediate", "stop")
