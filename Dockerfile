# 13.0 covers Turing (sm_75) to Blackwell, and needs the driver 580 or later.
# For older cards or drivers: docker build --build-arg CUDA=12.6
ARG CUDA=13.0
FROM pytorch/pytorch:2.13.0-cuda${CUDA}-cudnn9-runtime

# Triton builds its launcher at run time, with a C compiler and the Python headers.
# Their versions follow the base image, whose archive drops superseded ones.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev python3-dev \
    && rm -rf /var/lib/apt/lists/*

# The image's torch meets the pin in constraints.txt, so pip leaves it alone.
COPY pyproject.toml constraints.txt README.md /src/
COPY conf /src/conf
COPY spiketorch /src/spiketorch
RUN PIP_BREAK_SYSTEM_PACKAGES=1 python -m pip install --no-cache-dir -c /src/constraints.txt /src

# Anyone may write to these two, so that `docker run --user` works with any id.
RUN useradd --no-log-init --uid 10001 spiketorch && install -d -m 1777 /cache /results
ENV HOME=/cache \
    USER=spiketorch \
    NUMBA_CACHE_DIR=/cache/numba \
    TRITON_CACHE_DIR=/cache/triton \
    MPLCONFIGDIR=/cache/matplotlib \
    PYTHONUNBUFFERED=1
USER 10001
VOLUME /results
WORKDIR /results

ENTRYPOINT ["python", "-m", "spiketorch.train"]
CMD ["+experiment=xor"]
