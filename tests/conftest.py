"""One session for each test process. DYADSPARK_TEST_ENGINE=sail runs the same tests on Sail."""

import os
import time

import pytest
from hypothesis import HealthCheck, settings

from tests.support import ROOT

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
ON_SAIL = os.environ.get("DYADSPARK_TEST_ENGINE") == "sail"


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from dyadspark.engines.sail import sail_session
    from dyadspark.engines.spark import get_session

    # Neither the host's zone nor Spark's is UTC, so that a dependence on either shows.
    os.environ["TZ"] = "America/Sao_Paulo"
    time.tzset()
    if ON_SAIL:
        with sail_session(input_bytes=0) as session:
            yield session
        return
    session = get_session(
        {
            "spark.master": "local[2]",
            "spark.driver.memory": "3g",
            "spark.driver.extraJavaOptions": "-XX:+UseParallelGC -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=1g",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.session.timeZone": "Asia/Tokyo",
            "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        }
    )
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames or {"place", "old_store"} & set(item.fixturenames):
            item.add_marker(pytest.mark.engine)
        if {"classic_spark", "place", "old_store"} & set(item.fixturenames):
            item.add_marker(pytest.mark.on_spark)


@pytest.fixture
def classic_spark(spark):
    if ON_SAIL:
        pytest.skip("needs Spark itself")
    return spark


@pytest.fixture
def setting(spark):
    """Sets a Spark setting for one test."""
    before = {}

    def change(key, value):
        before.setdefault(key, spark.conf.get(key))
        spark.conf.set(key, value)

    yield change
    for key, value in before.items():
        spark.conf.set(key, value)


@pytest.fixture
def shared():
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("the public networks and their expected values are not in ../shared")
    return folder


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and gives its exit code, output and errors."""
    from dyadspark.cli.commands import main

    def run(*arguments):
        capsys.readouterr()
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
