FROM python:3.11-slim-bookworm AS build
# Extras besides `equations` and `notify`, with commas, for example: --build-arg EXTRAS=nats,opcua
ARG EXTRAS=""
WORKDIR /src
COPY . .
RUN python -m venv /opt/tieline \
    && /opt/tieline/bin/pip install --no-cache-dir --constraint constraints.txt ".[equations,notify${EXTRAS:+,$EXTRAS}]" \
    && /opt/tieline/bin/python -P -c "import tieline.kernel, tieline.tracker; tieline.kernel.load()"

FROM python:3.11-slim-bookworm
RUN groupadd --gid 10001 tieline \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /data --no-create-home tieline \
    && install -d -o 10001 -g 10001 -m 700 /data
COPY --from=build /opt/tieline /opt/tieline
COPY docker/healthcheck.py /opt/tieline/healthcheck.py
# The image has the kernel compiled for the processor that built it. On another it is compiled once, to here.
ENV NUMBA_CACHE_DIR=/data/kernel \
    PATH=/opt/tieline/bin:$PATH \
    TIELINE_HOST=0.0.0.0 \
    TIELINE_PORT=8000 \
    TIELINE_DATA_DIR=/data
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s CMD ["python", "/opt/tieline/healthcheck.py"]
ENTRYPOINT ["tieline"]
CMD ["serve"]
