# Give each build a tag of its own: every node needs the same volsim, Ray and patch of Python.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
images:
  - name: volsim
    newName: volsim # the name under which you pushed the image
    newTag: 0.2.0
