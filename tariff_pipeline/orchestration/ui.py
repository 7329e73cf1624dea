"""Start Dagster's webserver and daemon, and stop both together."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import yaml

from tariff_pipeline.errors import InputError, TariffError
from tariff_pipeline.orchestration.home import dagster_home, home_in_output, serves_others
from tariff_pipeline.orchestration.launch import DAEMON_MODULE, LOCATION, MODULE
from tariff_pipeline.review.loading import read_name_and_schedule
from tariff_pipeline.urls import local_path

HOST = "127.0.0.1"


def serve(reviews: Sequence[Path], out: Path | None, port: int, workers: int, on_ready: Callable[[str], None]) -> None:
    """Serve the UI until interrupted. Without `out`, the history is kept beside the first review."""
    if _is_listening(port):
        raise InputError(f"Port {port} is in use. Choose another with --port.")
    files = [path.absolute() for path in reviews]
    folder = local_path(out, "The output folder").absolute() if out else files[0].parent / "output"
    home = dagster_home(folder)
    names = [review.name for review in map(read_name_and_schedule, files) if review]
    # The daemon would fail their queued runs, and forget their schedules.
    if os.environ.get("DAGSTER_HOME") and serves_others(home, LOCATION, names):
        home = home_in_output(folder)
        print(f"Warning: DAGSTER_HOME serves another project, and is left alone. Using {home}.", file=sys.stderr)
    workspace = home / "tariff-workspace.yaml"
    location = {"module_name": MODULE, "location_name": LOCATION, "working_directory": str(home)}
    workspace.write_text(yaml.safe_dump({"load_from": [{"python_module": location}]}), encoding="utf-8")
    environment = os.environ | {
        "DAGSTER_HOME": str(home),
        "DAGSTER_DISABLE_TELEMETRY": "1",
        "TARIFF_REVIEWS": os.pathsep.join(map(str, files)),
        "TARIFF_OUT": str(out.absolute()) if out else "",
        "TARIFF_WORKERS": str(workers),
    }
    common = ["--workspace", str(workspace), "--log-level", "warning", "--code-server-log-level", "warning"]
    commands = [["dagster_webserver", "--host", HOST, "--port", str(port), *common], [DAEMON_MODULE, "run", *common]]
    # In groups of their own, so that Ctrl+C reaches only this process, which then stops them in order.
    flags = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
    for number in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        signal.signal(number, signal.default_int_handler)
    servers: list[subprocess.Popen[bytes]] = []
    try:
        for command in commands:
            servers.append(
                subprocess.Popen(
                    [sys.executable, "-m", *command],
                    env=environment,
                    cwd=home,
                    start_new_session=True,
                    creationflags=flags,
                )
            )
        ready = False
        while all(server.poll() is None for server in servers):
            if not ready and _is_listening(port):
                ready = True
                on_ready(f"http://{HOST}:{port}")
            time.sleep(0.3)
        raise TariffError("Dagster's webserver or daemon has stopped. Its own message is above.")
    except KeyboardInterrupt:
        pass
    finally:
        _stop(servers)


def _stop(servers: list[subprocess.Popen[bytes]]) -> None:
    for server in servers:
        server.send_signal(getattr(signal, "CTRL_BREAK_EVENT", signal.SIGINT))
    for server in servers:
        try:
            server.wait(30)
        except (subprocess.TimeoutExpired, KeyboardInterrupt):
            server.kill()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((HOST, port)) == 0
