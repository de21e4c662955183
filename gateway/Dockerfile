# Built from the repository's root: docker build -f gateway/Dockerfile .
FROM docker.io/library/node:24.19.0-bookworm-slim AS page
WORKDIR /frontend
COPY frontend/package.json frontend/package-lock.json ./
RUN npm ci --omit=dev
COPY frontend ./
RUN npm run build -- --outDir /page

FROM docker.io/library/python:3.14.8-slim-trixie AS gateway
ENV PYTHONUNBUFFERED=1 PYTHONPATH=/app
WORKDIR /app
COPY pyproject.toml constraints.txt ./
RUN pip install --no-cache-dir pip==26.3.1 \
    && pip install --no-cache-dir --constraint constraints.txt --group gateway --group tracing
COPY libs/guard/teapot_guard teapot_guard
COPY libs/runtime/teapot_runtime teapot_runtime
COPY gateway/teapot_gateway teapot_gateway
COPY --from=page /page teapot_gateway/demo/page
# COPY keeps the clone's file modes, which may shut out other users.
RUN chmod -R a+rX /app && python -m compileall -q /app
USER 999:999
CMD ["python", "-m", "teapot_gateway", "--config", "/etc/teapot/gateway.toml"]

# Compose's gateways. The file is in the image because a mounted one would keep the clone's owner and mode.
FROM gateway AS kitchen
COPY --chown=999:999 cli/teapot_cli/kitchen-gateway.toml /etc/teapot/gateway.toml

# The default: the gateway alone, with your file mounted at /etc/teapot/gateway.toml.
FROM gateway
