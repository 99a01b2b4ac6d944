# Decode a corpus in a bucket on a cluster that lasts for the job. Set the image and the URLs, then:
#     kubectl create secret generic sstream-store --from-env-file=aws.env
#     kubectl apply -f jobs/kuberay.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: sstream-decode
spec:
  entrypoint: python /opt/sstream/jobs/decode.py s3://BUCKET/models/final s3://BUCKET/corpora/calls --layer decoded
  shutdownAfterJobFinishes: true
  backoffLimit: 3  # a rerun does only the missing shards
  rayClusterSpec:
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the head runs the driver alone, so the workers can be spot instances
        disable-usage-stats: "true"
      template:
        spec:
          containers:
            - name: head
              image: REGISTRY/sstream
              envFrom:
                - secretRef: {name: sstream-store}
              resources:
                limits: {cpu: "2", memory: 8Gi}
    workerGroupSpecs:
      - groupName: decoders
        replicas: 8
        minReplicas: 1
        maxReplicas: 64
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: decoder
                image: REGISTRY/sstream
                env:
                  - {name: RAY_worker_niceness, value: "0"}
                envFrom:
                  - secretRef: {name: sstream-store}
                resources:
                  limits: {cpu: "16", memory: 24Gi}  # one actor a core, and 1.5 GiB for each
      - groupName: gpus  # With any of these, the other actors send their batches here. Remove it to decode on CPUs.
        replicas: 1
        minReplicas: 1
        maxReplicas: 1
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: gpu
                image: REGISTRY/sstream
                env:
                  - {name: RAY_worker_niceness, value: "0"}
                envFrom:
                  - secretRef: {name: sstream-store}
                resources:
                  limits: {cpu: "16", memory: 48Gi, nvidia.com/gpu: 1}
