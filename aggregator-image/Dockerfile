# Build from the repository's root: make images
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}

COPY . /src
RUN python3 -m venv /opt/apodotiko \
    && . /opt/apodotiko/bin/activate \
    && export UV_NO_CACHE=1 UV_COMPILE_BYTECODE=1 UV_CONSTRAINT=/src/requirements.lock \
    && pip install --quiet --no-cache-dir --constraint /src/requirements.lock uv \
    && uv pip install numpy aiohttp \
    && uv pip install --no-deps /src \
    && pip uninstall --quiet --yes uv

ENV PATH=/opt/apodotiko/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1
USER 65532:65532
WORKDIR /tmp
ENTRYPOINT ["python", "-m", "apodotiko_aggregator"]
