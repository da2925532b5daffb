PYTHON ?= python3
# The oldest Python that is promised, where the machine has it.
PYTHON_310 ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.10*/bin/python) $(shell command -v python3.10) $(PYTHON))
# Ends the expression that picks the slower tests. CI gives "and not exhaustive".
NARROWED_BY ?=
CLUSTER_JARS := org.apache.hadoop:hadoop-client-minicluster:3.4.2 junit:junit:4.13.2 org.mockito:mockito-core:4.11.0 \
	javax.xml.bind:jaxb-api:2.2.11 javax.activation:activation:1.1.1 \
	$(foreach part,bcprov bcpkix bcutil,org.bouncycastle:$(part)-jdk18on:1.78.1)
SYSTEM := sh scripts/ensure-system-package.sh

.PHONY: demo test test-slow test-all test-spark lint test-deployment test-stores test-platforms test-browser test-spark35 test-sail benchmark schema wheel-without-pyspark java

demo: .venv/.ready java
	.venv/bin/dyadspark demo

# Two processes, each with its own Spark. A file stays in one, so that its fixtures are built once.
test: .venv/.ready java
	.venv/bin/pytest -q -n 2 --dist loadfile

# The sweeps that any engine can run are left to test-sail, which is several times as quick.
test-slow: .venv/.ready java
	.venv/bin/pytest -q -m 'slow and not deployment and not browser and (on_spark or not engine) $(NARROWED_BY)'

test-all: test test-slow test-sail

test-spark: .venv/.ready java
	.venv/bin/pytest -q -m 'engine and not browser and not deployment'

lint: .venv/.ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

test-deployment: .venv/.ready java
	.venv/bin/pytest -q -m 'deployment $(NARROWED_BY)'

# On the Sail environment, as Delta and Iceberg have packages for its Spark.
test-stores: .venv-sail/.ready .platforms/.ready java
	.venv-sail/bin/pytest -q -m 'platform $(NARROWED_BY)' tests/platforms/test_stores_and_formats.py

test-platforms: test-stores .venv-formats35/.ready .platforms/jars/.ready .venv-airflow/.ready
	.venv-formats35/bin/pytest -q -m platform tests/platforms/test_stores_and_formats.py -k 'table_format or first_format'
	.venv-sail/bin/pytest -q -m platform tests/platforms/test_yarn.py tests/platforms/test_airflow.py

.platforms/.ready:
	micromamba create --quiet --yes --prefix $(CURDIR)/$(@D) --override-channels --channel conda-forge seaweedfs postgresql
	@touch $@

.platforms/jars/.ready: .platforms/.ready
	for jar in $(CLUSTER_JARS); do mvn --quiet dependency:copy -Dartifact=$$jar -DoutputDirectory=$(@D) || exit 1; done
	@touch $@

# pip searches for minutes among its dependencies. Its Spark provider only calls spark-submit, and needs no Spark of its own.
.venv-airflow/.ready:
	$(call environment,$(PYTHON),uv)
	$(@D)/bin/uv pip install --quiet --python $(@D)/bin/python apache-airflow
	$(@D)/bin/uv pip install --quiet --python $(@D)/bin/python --no-deps apache-airflow-providers-apache-spark

test-browser: .venv/.ready java
	@$(SYSTEM) chromium
	.venv/bin/pytest -q -m browser

test-spark35: .venv-spark35/.ready java
	.venv-spark35/bin/pytest -q -m 'engine and not slow and not deployment' tests/spark tests/storage tests/release tests/job/test_cases.py

test-sail: .venv-sail/.ready java
	DYADSPARK_TEST_ENGINE=sail .venv-sail/bin/pytest -q -m 'engine and not browser and not deployment $(NARROWED_BY)'

benchmark: .venv/.ready .venv-sail/.ready java
	.venv/bin/python -m benchmarks.run --sail-python .venv-sail/bin/python $(SUITES)

schema: .venv/.ready
	.venv/bin/python -m dyadspark.job.json_schema > docs/job.schema.json

# For a platform that brings its own PySpark, under another package's name.
wheel-without-pyspark: .venv/.ready
	copy=$$(mktemp -d) && cp -R dyadspark README.md LICENSE $$copy \
		&& grep -v '^    "pyspark>=' pyproject.toml > $$copy/pyproject.toml \
		&& .venv/bin/python -m build --wheel --outdir dist/without-pyspark $$copy && rm -r $$copy

java:
	@$(SYSTEM) java

# $(1): the interpreter; $(2): what to install
define environment
	@$(1) -c 'import ensurepip' 2>/dev/null || $(SYSTEM) venv
	$(1) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile $(2)
	@touch $@
endef

.venv/.ready: pyproject.toml
	$(call environment,$(PYTHON),-e '.[dev]')

# The lowest version of each dependency that pyproject.toml allows.
LOWEST = $(shell sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml)

.venv-spark35/.ready: pyproject.toml
	$(call environment,$(PYTHON_310),-e '.[test]' $(LOWEST))

# Delta 3.3 does not load on Spark 3.5.0, so this has the newest 3.5.
.venv-formats35/.ready: pyproject.toml
	$(call environment,$(PYTHON_310),-e '.[test]' 'pyspark==3.5.*')

# Delta and Iceberg have packages for Spark 4.1, and test-stores runs here.
.venv-sail/.ready: pyproject.toml
	$(call environment,$(PYTHON),-e '.[sail]' -e '.[test]' 'pyspark==4.1.*' nbclient ipykernel)
