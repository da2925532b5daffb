"""Real processes, all on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pyspark
import pytest

from tests.support import ROOT


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return found


def children_running(parents, words):
    """Direct children only: a JVM's own helpers bear its command line between their fork and their exec."""
    found = []
    for child in (child for parent in parents for child in parent.children()):
        with suppress(psutil.NoSuchProcess):  # a helper such as chmod can end between the listing and the look
            if words in " ".join(child.cmdline()):
                found.append(child)
    return found


class Processes:
    def __init__(self, folder):
        self.folder, self._started = folder, []
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PYSPARK_", "SPARK_", "SAIL_"))}
        self.env = inherited | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "SPARK_HOME": str(Path(pyspark.__file__).parent),
            "SPARK_LOCAL_IP": "127.0.0.1",
            "DYADSPARK_ENGINE": "sail",  # where it is installed
            "SPARK_WORKER_DIR": str(folder / "work"),
            "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1",  # short-lived JVMs start sooner
        }

    def start(self, name, command, **env):
        """In the background, with its output in NAME.out and NAME.err."""
        with open(self.folder / f"{name}.out", "w") as out, open(self.folder / f"{name}.err", "w") as err:
            process = psutil.Popen(list(map(str, command)), stdout=out, stderr=err, env=self.env | env, cwd=self.folder)
        self._started.append(process)
        return process

    def run(self, *command, **env):
        code = self.start("run", command, **env).wait(600)
        return code, self.text("run.out"), self.text("run.err")

    def text(self, name):
        return (self.folder / name).read_text(errors="replace")

    def stop(self):
        for process in self._started:
            with suppress(psutil.NoSuchProcess):
                for member in (*process.children(recursive=True), process):
                    with suppress(psutil.NoSuchProcess):
                        member.kill()
                process.wait(30)


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.stop()


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True, capture_output=True)
    return next(folder.glob("*.whl"))
