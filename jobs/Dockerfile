# The image of every Ray node. From the repository's root:
#     docker build -f jobs/Dockerfile -t REGISTRY/sstream .
FROM python:3.11-slim
# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
COPY . /opt/sstream
RUN pip install --no-cache-dir --constraint /opt/sstream/constraints.txt '/opt/sstream[cloud]' 'ray[default]'
WORKDIR /opt/sstream/jobs
