# Build from the repository's root: docker build -f deploy/Dockerfile -t streamsmc .
FROM python:3.12-slim

RUN --mount=target=/source pip install --no-cache-dir /source \
    && useradd --system --uid 10001 streamsmc \
    && install -d -o streamsmc /var/lib/streamsmc /var/cache/streamsmc
COPY deploy/streamsmc.toml /etc/streamsmc/streamsmc.toml

USER 10001
ENV NUMBA_CACHE_DIR=/var/cache/streamsmc STREAMSMC_HTTP__LISTEN=0.0.0.0:9464
# Compiles the config's models. On another type of CPU they are compiled again at the first start.
RUN streamsmc check /etc/streamsmc/streamsmc.toml

VOLUME /var/lib/streamsmc /var/cache/streamsmc
EXPOSE 9464
HEALTHCHECK --start-period=3m \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
ENTRYPOINT ["streamsmc"]
CMD ["run", "/etc/streamsmc/streamsmc.toml"]
