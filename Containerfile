# See docs/container.md. BASE_IMAGE must be Debian-like, with Python 3.14 as python3, and its headers.
ARG BASE_IMAGE=python:3.14-slim

FROM ${BASE_IMAGE} AS build
# pocketsphinx has no wheel for Python 3.14, so pip compiles it.
RUN apt-get update && apt-get install --yes --no-install-recommends build-essential
COPY . /src
RUN python3 -m venv /opt/kiku && /opt/kiku/bin/pip install --no-cache-dir '/src[nats]'

FROM ${BASE_IMAGE}
COPY --from=build /opt/kiku /opt/kiku
ENV PATH=/opt/kiku/bin:$PATH \
    KIKU_CACHE_DIR=/var/cache/kiku \
    KIKU_STATE_DIR=/var/lib/kiku \
    KIKU_RUNTIME_DIR=/run/kiku
# A container runtime sends SIGKILL after 10 s by default, and the daemon cannot extend that.
ENV KIKU_LIMITS_SHUTDOWN_TIMEOUT_S=6
RUN groupadd --gid 10001 kiku \
    && useradd --uid 10001 --gid kiku --home-dir /var/lib/kiku --shell /usr/sbin/nologin kiku \
    && install -d -o kiku -g kiku -m 0750 /var/cache/kiku /var/lib/kiku /run/kiku
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
WORKDIR /var/lib/kiku
# The start period covers the first start's download and compilation.
HEALTHCHECK --interval=30s --timeout=20s --start-period=15m CMD ["kiku", "status"]
ENTRYPOINT ["kiku"]
CMD ["serve"]
