FROM python:3.11-slim-bookworm

# Debian removes a package's old versions, so a pinned one would soon fail to install.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless procps \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /app
COPY . .
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[test]"

CMD ["dyadspark", "demo"]
