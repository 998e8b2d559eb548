# A cluster with nowhere to keep results. Apply one of the overlays instead.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - raycluster.yaml
  - networkpolicy.yaml
  - podmonitor.yaml
images:
  - name: volsim
    newName: volsim # the name under which you pushed the image
    newTag: 0.1.0
