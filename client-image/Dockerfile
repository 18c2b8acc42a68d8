# Build from the repository's root: make images
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}
# cpu, or cuda. The CUDA wheels bring their own libraries, so the base stays the same.
ARG TORCH=cpu

COPY . /src
RUN python3 -m venv /opt/apodotiko \
    && . /opt/apodotiko/bin/activate \
    && export UV_NO_CACHE=1 UV_COMPILE_BYTECODE=1 UV_CONSTRAINT=/src/requirements.lock \
    && pip install --quiet --no-cache-dir --constraint /src/requirements.lock uv \
    && case "$TORCH" in cpu) export UV_TORCH_BACKEND=cpu ;; cuda) ;; *) echo 'TORCH: cpu or cuda' >&2; exit 2 ;; esac \
    && uv pip install '/src[table,images]' \
    && pip uninstall --quiet --yes uv

ENV PATH=/opt/apodotiko/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1 USER=apodotiko
USER 65532:65532
WORKDIR /tmp
ENTRYPOINT ["apodotiko", "client", "serve"]
