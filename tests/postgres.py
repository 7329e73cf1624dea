"""A PostgreSQL server of the tests' own, on 127.0.0.1."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

PASSWORD = "correct-horse-battery"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def require(tool, what):
    """CI installs these programs, so there a missing one is a failure."""
    if not tool:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
    return tool


@contextmanager
def postgres():
    """Yields a function that runs SQL and returns what it printed. Its `url` has a password, which is not checked."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    programs = Path(require(debian[-1] if debian else shutil.which("initdb"), "PostgreSQL")).resolve().parent
    folder = Path(tempfile.mkdtemp(prefix="postgres-"))
    options = {"cwd": folder, "env": {key: value for key, value in os.environ.items() if not key.startswith("PG")}}
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # It refuses to run as root.
        shutil.chown(folder, "nobody")
        options["user"] = "nobody"
    port = free_port()

    def run(program, *arguments, **more):
        done = subprocess.run(
            [programs / program, *arguments],
            capture_output=True,
            encoding="utf-8",
            check=False,
            timeout=120,
            **options,
            **more,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    # In the C locale lower() knows only ASCII, which is the harder case.
    run("initdb", "-D", "data", "-U", "tests", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync")
    with (folder / "data/postgresql.conf").open("a", encoding="utf-8") as settings:
        settings.write(f"listen_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = ''\nfsync = off\n")
    run("pg_ctl", "-D", "data", "-l", "log", "-w", "start")
    address = f"host=127.0.0.1 port={port} user=tests dbname=postgres client_encoding=UTF8"

    def ask(sql):
        return run("psql", "-X", "-q", "-v", "ON_ERROR_STOP=1", "--csv", address, input=sql)

    ask.url = f"postgresql://tests:{PASSWORD}@127.0.0.1:{port}/postgres"
    try:
        yield ask
    finally:
        run("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop")
        shutil.rmtree(folder)
