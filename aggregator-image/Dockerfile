# Build from the repository's root: make images
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS wheel
COPY requirements.lock /src/
RUN python3 -m venv /build && /build/bin/pip install --quiet --no-cache-dir --constraint /src/requirements.lock hatchling
COPY . /src
RUN cd /src && /build/bin/hatchling build --target wheel --directory /dist

FROM ${BASE_IMAGE}
# A numeric user has no line in /etc/passwd, so its name and its home come from here.
ENV PATH=/opt/apodotiko/bin:$PATH HOME=/tmp USER=apodotiko PYTHONUNBUFFERED=1
COPY requirements.lock /src/
RUN python3 -m venv /opt/apodotiko \
    && pip install --quiet --no-cache-dir --constraint /src/requirements.lock uv \
    && uv pip install --no-cache --compile-bytecode --python /opt/apodotiko --constraints /src/requirements.lock \
        numpy ml-dtypes msgspec tenacity aiohttp \
    && pip uninstall --quiet --yes uv
# Docker's Python images leave out the standard library's bytecode, and on a read-only root every start would remake it.
RUN python3 -m compileall -q -x '/(tests?|[a-z]*-packages)/' "$(python3 -c 'import os; print(os.path.dirname(os.__file__))')"

# The source comes last, so that a change to it rebuilds nothing above.
COPY --from=wheel /dist /dist
RUN pip install --quiet --no-cache-dir --no-index --no-deps /dist/*.whl
USER 65532:65532
WORKDIR /tmp
ENTRYPOINT ["python", "-m", "apodotiko_aggregator"]
