# The service on CPUs. From the top of the checkout: docker build -f docker/cpu.Dockerfile -t weylwalk:cpu .
FROM python:3.11-slim-bookworm
COPY pyproject.toml README.md LICENSE /src/
COPY client /src/client
COPY worker /src/worker
RUN pip install --no-cache-dir "/src[s3]" \
    && useradd --create-home --uid 1000 weylwalk \
    && install -d -o weylwalk /data
USER 1000
WORKDIR /data
ENTRYPOINT ["weylwalk"]
CMD ["worker", "--connect=/data/connection.toml"]
