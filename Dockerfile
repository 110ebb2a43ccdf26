# docker build --target gpu .    for the paper and single-gpu profiles, on vLLM
# docker build --target cpu .    for the cpu, lite and siglip profiles
# Every Ray pod of a release runs the same image. A change to our code rebuilds only the last layer.

FROM astral/uv:0.13.15 AS uv

FROM ubuntu:noble-20261024.1 AS python
COPY --from=uv /uv /usr/local/bin/uv
ENV UV_PYTHON_INSTALL_DIR=/opt/python VIRTUAL_ENV=/opt/venv UV_COMPILE_BYTECODE=1 UV_LINK_MODE=copy
# This Python comes with its headers, which Triton compiles against.
RUN uv python install 3.11.18 && uv venv --python 3.11.18 /opt/venv
WORKDIR /source
COPY pyproject.toml constraints.txt ./

FROM python AS cpu-packages
RUN --mount=type=cache,target=/root/.cache/uv \
    uv pip install -r pyproject.toml --extra loadtests -c constraints.txt --torch-backend cpu

FROM python AS gpu-packages
COPY constraints-gpu.txt ./
# Without FlashInfer's precompiled kernels, each cold start on Hopper or newer compiles for minutes.
# `vllm download-kernels` wraps the same command, but needs a GPU.
RUN --mount=type=cache,target=/root/.cache/uv \
    uv pip install -r pyproject.toml --extra loadtests --extra qwen --extra vllm -c constraints.txt -c constraints-gpu.txt \
    && /opt/venv/bin/python -m flashinfer download-kernels --cuda-version 13.0

FROM python AS project
COPY . .
# The wheel leaves out loadtests, which the chart's Locust job runs.
RUN uv pip install --no-deps --prefix /project . && cp -r loadtests /project/lib/python3.11/site-packages/

# Debian-family archives drop old versions, so the dated base images are the pin for apt's packages.
# KubeRay starts Ray with bash, and its readiness probe runs wget and grep.
FROM ubuntu:noble-20261024.1 AS cpu
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates wget \
    && rm -rf /var/lib/apt/lists/* && useradd --create-home --uid 10001 covrage
COPY --from=cpu-packages /opt /opt
COPY --from=project /project /opt/venv
# HOME and USER are for a user id that the cluster assigns, which /etc/passwd lacks.
ENV PATH=/opt/venv/bin:$PATH HOME=/home/covrage USER=covrage
USER 10001:10001
WORKDIR /home/covrage
CMD ["covrage", "--help"]

# vLLM compiles kernels as a model loads, with nvcc (13.0, as in torch's wheel), g++ and the ninja in /opt/venv.
FROM nvidia/cuda:13.0.3-devel-ubuntu24.04 AS gpu
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates wget g++ libnuma1 \
    && rm -rf /var/lib/apt/lists/* && useradd --create-home --uid 10001 covrage
COPY --from=gpu-packages /opt /opt
COPY --from=project /project /opt/venv
ENV PATH=/opt/venv/bin:$PATH HOME=/home/covrage USER=covrage CUDA_HOME=/usr/local/cuda
USER 10001:10001
WORKDIR /home/covrage
# The base image's entry point prints a banner before every command's output.
ENTRYPOINT []
CMD ["covrage", "--help"]
