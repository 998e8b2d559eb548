# From the top of the repository: docker build --file deploy/Dockerfile --tag volsim:0.2.0 .
# Ray needs the same Python on every node, down to the patch.
FROM python:3.11.14-slim-bookworm

# Into the system's Python: KubeRay starts Ray from a login shell, which resets PATH.
COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src \
    && rm -r /src \
    && volsim compile --portable /opt/volsim \
    && useradd --uid 1000 --home-dir /home/volsim --create-home volsim \
    && echo '{}' > /home/volsim/ray_bootstrap_config.yaml

# That file stops a Ray head from asking cloud metadata services, and these stop its usage reports
# and Ray Client's server. Only /tmp needs to be writable.
ENV HOME=/home/volsim \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=disabled \
    RAY_START_HOOK=volsim.engine.start_hook.without_ray_client \
    VOLSIM_CACHE_DIR=/tmp/volsim-cache \
    VOLSIM_PRECOMPILED=/opt/volsim

USER 1000
WORKDIR /home/volsim
CMD ["volsim", "--help"]
