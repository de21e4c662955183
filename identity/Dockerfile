# Built from the repository's root: docker build -f identity/Dockerfile .
FROM docker.io/library/python:3.14.8-slim-trixie
ENV PYTHONUNBUFFERED=1 PYTHONPATH=/app
WORKDIR /app
COPY pyproject.toml constraints.txt ./
RUN pip install --no-cache-dir pip==26.3.1 \
    && pip install --no-cache-dir --constraint constraints.txt --group identity --group tracing
COPY libs/guard/teapot_guard teapot_guard
COPY libs/runtime/teapot_runtime teapot_runtime
COPY libs/service/teapot_service teapot_service
COPY identity/teapot_identity teapot_identity
COPY compose/mongodb_users.py ./
# COPY keeps the clone's file modes, which may shut out other users.
RUN chmod -R a+rX /app && python -m compileall -q /app
# A new volume takes its owner from the folder that it is mounted on. Compose names these, and puts secrets into them.
WORKDIR /handout
ARG HANDOUT_FOLDERS=all
RUN for folder in $HANDOUT_FOLDERS; do install -d -o 999 -g 999 -m 700 "$folder"; done
WORKDIR /app
USER 999:999
CMD ["python", "-m", "teapot_identity"]
