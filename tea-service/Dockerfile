# Built from the repository's root: docker build -f tea-service/Dockerfile .
FROM docker.io/library/python:3.14.8-slim-trixie
ENV PYTHONUNBUFFERED=1 PYTHONPATH=/app
WORKDIR /app
COPY pyproject.toml constraints.txt ./
RUN pip install --no-cache-dir pip==26.3.1 \
    && pip install --no-cache-dir --constraint constraints.txt --group tea --group tracing
COPY libs/guard/teapot_guard teapot_guard
COPY libs/policy/teapot_policy teapot_policy
COPY libs/runtime/teapot_runtime teapot_runtime
COPY libs/service/teapot_service teapot_service
COPY tea-service/teapot_tea teapot_tea
# COPY keeps the clone's file modes, which may shut out other users.
RUN chmod -R a+rX /app && python -m compileall -q /app
USER 999:999
CMD ["python", "-m", "teapot_tea"]
