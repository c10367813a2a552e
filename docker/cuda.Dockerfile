# Workers on GPUs. The CUDA libraries come as wheels; the host supplies the driver (docker run --gpus all).
FROM python:3.11-slim-bookworm
ARG CUDA=cuda13
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY pyproject.toml README.md LICENSE /src/
COPY client /src/client
COPY worker /src/worker
RUN pip install --no-cache-dir "/src[s3,${CUDA}]" \
    && useradd --create-home --uid 1000 weylwalk \
    && install -d -o weylwalk /data
USER 1000
WORKDIR /data
ENTRYPOINT ["weylwalk"]
CMD ["worker", "--connect=/data/connection.toml"]
