# Build from the repository's root: make images
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS wheel
COPY requirements.lock /src/
RUN python3 -m venv /build && /build/bin/pip install --quiet --no-cache-dir --constraint /src/requirements.lock hatchling
COPY . /src
RUN cd /src && /build/bin/hatchling build --target wheel --directory /dist

# Torch is most of the image, so its layer depends on its own pins alone.
FROM ${BASE_IMAGE} AS pins
COPY requirements.lock /
RUN grep -E '^(uv=|torch=|triton=|cuda-|nvidia-)' /requirements.lock > /torch.lock

FROM ${BASE_IMAGE}
# TORCH is cpu or cuda, and is cpu unless CUDA is set. The CUDA wheels bring their own libraries, so the base stays.
ARG TORCH=
# A version that PyTorch's index has builds for, such as 12.6. Empty means the CUDA of PyPI's wheel.
ARG CUDA=
# A numeric user has no line in /etc/passwd, so its name and its home come from here.
ENV PATH=/opt/apodotiko/bin:$PATH HOME=/tmp USER=apodotiko PYTHONUNBUFFERED=1 PYTHONHASHSEED=0
COPY client-image/install.sh /src/
COPY --from=pins /torch.lock /src/
RUN python3 -m venv /opt/apodotiko && sh /src/install.sh /src/torch.lock torch
COPY pyproject.toml requirements.lock /src/
RUN sh /src/install.sh /src/requirements.lock --requirements /src/pyproject.toml --extra table --extra images
# Docker's Python images leave out the standard library's bytecode, and on a read-only root every start would remake it.
RUN python3 -m compileall -q -x '/(tests?|[a-z]*-packages)/' "$(python3 -c 'import os; print(os.path.dirname(os.__file__))')"

# The source comes last, so that a change to it rebuilds nothing above.
COPY --from=wheel /dist /src/client-image/any_user.py /src/client-image/first_process.py /dist/
RUN pip install --quiet --no-cache-dir --no-index --no-deps /dist/*.whl \
    && cd /opt/apodotiko/lib/python*/site-packages \
    && install -m 644 /dist/any_user.py apodotiko_any_user.py \
    && install -m 644 /dist/first_process.py apodotiko_first_process.py \
    && echo 'import apodotiko_first_process, apodotiko_any_user' > apodotiko_start.pth
# GKE mounts NVIDIA's driver and its tools here, and tells neither the loader nor the shell.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH} PATH=$PATH:/usr/local/nvidia/bin
USER 65532:65532
WORKDIR /tmp
ENTRYPOINT ["apodotiko", "client", "serve"]
