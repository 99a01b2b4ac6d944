# The image of every Ray node. From the repository's root:
#     docker build -f jobs/Dockerfile -t REGISTRY/sstream .
# torch's wheel brings CUDA's libraries, so on a node with NVIDIA's driver and container toolkit the image uses the GPUs.
FROM python:3.11-slim
# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
COPY . /opt/sstream
RUN pip install --no-cache-dir --constraint /opt/sstream/constraints.txt '/opt/sstream[cloud,pretrained]' 'ray[default]'
WORKDIR /opt/sstream/jobs
