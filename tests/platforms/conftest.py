"""S3, PostgreSQL, Delta and Iceberg, all real and on loopback, and one session that has their packages."""

import json
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pyspark
import pytest
from pyarrow.fs import S3FileSystem

from dyadspark.engines.spark import get_session
from tests.deployment.conftest import Processes, free_port, wait_for
from tests.platforms.gateway import Gateway
from tests.support import ROOT

PROGRAMS = ROOT / ".platforms" / "bin"
PACKAGES = {
    "4.1": [
        "org.apache.hadoop:hadoop-aws:3.4.2",
        "io.delta:delta-spark_4.1_2.13:4.4.1",
        "org.apache.iceberg:iceberg-spark-runtime-4.1_2.13:1.12.0",
        "org.postgresql:postgresql:42.7.15",
    ],
    "3.5": ["io.delta:delta-spark_2.12:3.3.2", "org.apache.iceberg:iceberg-spark-runtime-3.5_2.12:1.10.0"],
}
KEY, SECRET, PASSWORD = "made-up-key", "made-up-secret", "made-up;{password}"


@pytest.fixture(scope="session")
def servers():
    if not PROGRAMS.is_dir():
        pytest.skip("run make test-platforms")
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        started = Processes(Path(folder))
        yield started
        started.stop()


@pytest.fixture(scope="session")
def s3(servers):
    ports = {
        f"{name}.port{kind}": free_port() for name in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
    }
    identity = {
        "name": "test",
        "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
        "actions": ["Admin", "Read", "Write", "List"],
    }
    (servers.folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    flags = [
        "-s3",
        "-s3.config=s3.json",
        "-s3.port.iceberg=0",
        "-master.telemetry=false",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
    ]
    flags += [
        "-dir=.",
        "-master.volumeSizeLimitMB=64",
        "-volume.max=50",
        *(f"-{name}={port}" for name, port in ports.items()),
    ]
    servers.start("s3", [PROGRAMS / "weed", "server", *flags])
    endpoint = f"http://127.0.0.1:{ports['s3.port']}"
    files = S3FileSystem(
        access_key=KEY, secret_key=SECRET, region="us-east-1", endpoint_override=endpoint, allow_bucket_creation=True
    )

    def is_up():
        with suppress(OSError):
            files.create_dir("bucket")
            files.create_dir("watched")
            return True

    wait_for(is_up, "S3")
    with Gateway(ports["s3.port"]) as gateway:  # Spark reaches the bucket `watched` through it
        yield SimpleNamespace(endpoint=endpoint, files=files, gateway=gateway)
        gateway.shutdown()


@pytest.fixture(scope="session")
def postgres(servers):
    """The options that reach it. It refuses to run as root."""
    port, folder = free_port(), servers.folder / "postgres"
    folder.mkdir()
    (folder / "password").write_text(PASSWORD)
    user = ["setpriv", "--reuid=nobody", "--clear-groups"] if os.geteuid() == 0 else []
    if user:
        shutil.chown(folder, "nobody")
    data = ["-D", folder / "data"]
    code, _, err = servers.run(
        *user, PROGRAMS / "initdb", *data, "-U", "test", "-A", "scram-sha-256", f"--pwfile={folder}/password"
    )
    assert code == 0, err
    servers.start("postgres", [*user, PROGRAMS / "postgres", *data, "-h", "127.0.0.1", "-p", port, "-k", ""])
    wait_for(lambda: "ready to accept" in servers.text("postgres.err"), "PostgreSQL")
    return {
        "url": f"jdbc:postgresql://127.0.0.1:{port}/postgres",
        "user": "test",
        "password": PASSWORD,
        "driver": "org.postgresql.Driver",
    }


@pytest.fixture(scope="session")
def lake(s3, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    s3a = {
        "endpoint": s3.endpoint,
        "endpoint.region": "us-east-1",
        "path.style.access": "true",
        "access.key": KEY,
        "secret.key": SECRET,
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "retry.limit": "1",
        "attempts.maximum": "1",
        "bucket.watched.endpoint": f"http://127.0.0.1:{s3.gateway.server_port}",
        "bucket.refused.secret.key": "wrong",
        "bucket.unreachable.endpoint": f"http://127.0.0.1:{free_port()}",
    }
    session = get_session(
        {
            "spark.jars.packages": ",".join(PACKAGES[pyspark.__version__[:3]]),
            "spark.driver.memory": "3g",
            "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension,"
            "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
            "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
            "spark.databricks.delta.snapshotPartitions": "1",
            "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
            "spark.sql.catalog.ice.type": "hadoop",
            "spark.sql.catalog.ice.warehouse": str(folder / "ice"),
            "spark.sql.warehouse.dir": str(folder / "delta"),
            **{f"spark.hadoop.fs.s3a.{key}": value for key, value in s3a.items()},
        },
        input_bytes=0,
    )
    session.sql("CREATE NAMESPACE ice.db")
    yield session
    session.stop()
