# Results on a volume at /results. Only the head writes, so only it mounts the volume.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - claim.yaml
patches:
  - target: { kind: RayCluster }
    patch: |
      - op: add
        path: /spec/headGroupSpec/template/spec/volumes/-
        value: { name: results, persistentVolumeClaim: { claimName: volsim-results } }
      - op: add
        path: /spec/headGroupSpec/template/spec/containers/0/volumeMounts/-
        value: { name: results, mountPath: /results }
