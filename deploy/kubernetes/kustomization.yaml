# Name your image here, and your brokers and topic in ksketch.toml. See docs/deployment.md.
#   kubectl apply -n NAMESPACE -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

images:
  - name: ksketch
    newName: registry.example.com/ksketch
    newTag: 0.2.0

resources:
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml
  # - pod-monitor.yaml # needs the Prometheus Operator

# The name gets a hash of the file, so a change to it replaces the workers.
configMapGenerator:
  - name: ksketch
    files: [ksketch.toml]
