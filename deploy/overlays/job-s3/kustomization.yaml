apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: volsim
resources:
  - ../../base
components:
  - ../../components/s3
  - ../../components/job
patches:
  - target: { kind: RayJob }
    patch: |
      - op: replace
        path: /spec/entrypoint
        value: volsim run /job/job.toml --address auto --out s3://my-bucket/study
