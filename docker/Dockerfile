# Build from the top of the checkout: docker build -f docker/Dockerfile -t fracdolfinx .
# The base may be any Debian or Ubuntu image with Python 3.10 or later in its packages.
ARG BASE_IMAGE=docker.io/library/debian:bookworm-slim
FROM ${BASE_IMAGE}

# The system's Python serves only to fetch the conda-forge environment.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates python3-pip \
    && rm -rf /var/lib/apt/lists/*

# The environment has its own layer, which a change to the solver leaves alone.
WORKDIR /opt/fracdolfinx
COPY environment.yml pyproject.toml LICENSE ./
COPY fracdolfinx/__init__.py fracdolfinx/
COPY tools tools
RUN chmod -R a+rX . \
    && tools/run python -m pip install --quiet --root-user-action ignore 'jupyterlab>=4,<5' \
    && tools/run jupyter lab --version \
    && rm -rf build /root/.cache

COPY fracdolfinx fracdolfinx
COPY demos demos
COPY meshes meshes
COPY docker/bin bin
# The home folder is open to all, so that --user can name whoever owns the mounted folder.
RUN chmod -R a+rX fracdolfinx demos meshes bin \
    && .env/bin/python -m compileall -q fracdolfinx \
    && useradd --uid 10001 --create-home fenics \
    && chmod 1777 /home/fenics \
    && install --directory --owner fenics /project

ENV PATH=/opt/fracdolfinx/bin:/opt/fracdolfinx/.env/bin:$PATH \
    HOME=/home/fenics \
    LANG=C.UTF-8 \
    PYTHONNOUSERSITE=1 \
    OMP_NUM_THREADS=1 \
    FI_PROVIDER=tcp
USER fenics
WORKDIR /project
ENTRYPOINT ["/opt/fracdolfinx/tools/run"]
CMD ["fracdolfinx", "--help"]
