# docker build -t localhost/robinhood:dev .                              the controller and the RBC server
# docker build -t localhost/robinhood-testbed:dev --target testbed .     those, and all that experiments need

# Debian 13, whose memcached keeps its hot items when a partition shrinks.
FROM python:3.12-slim-trixie AS base
ENV PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 PIP_NO_CACHE_DIR=1
RUN apt-get update \
    && apt-get install --yes --no-install-recommends memcached redis-server \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 65532 robinhood \
    && useradd --uid 65532 --gid 65532 --home-dir /tmp --no-create-home robinhood

FROM base AS wheel
# For the accelerator.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY pyproject.toml hatch_build.py README.md LICENSE ./
COPY robinhood robinhood
COPY rbc_server rbc_server
COPY loadgen loadgen
COPY testbed testbed
RUN pip wheel --no-deps --wheel-dir /wheel .

FROM base AS testbed
RUN apt-get update \
    && apt-get install --yes --no-install-recommends mariadb-server-core \
    && rm -rf /var/lib/apt/lists/*
RUN --mount=from=wheel,source=/wheel,target=/wheel pip install "$(echo /wheel/*.whl)[testbed]"
USER 65532:65532
CMD ["robinhood", "--help"]

FROM base AS runtime
RUN --mount=from=wheel,source=/wheel,target=/wheel pip install "$(echo /wheel/*.whl)[redis,server]"
USER 65532:65532
CMD ["robinhood", "--help"]
