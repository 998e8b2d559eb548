apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: volsim
resources:
  - ../../base
components:
  - ../../components/volume
  - ../../components/job
