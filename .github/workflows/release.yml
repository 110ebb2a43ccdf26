# The tag vVERSION publishes REGISTRY/covrage:VERSION-gpu and -cpu, and the charts under REGISTRY/charts.
# Needs the variable REGISTRY (host and path) and the secrets REGISTRY_USER and REGISTRY_PASSWORD.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  REGISTRY: ${{ vars.REGISTRY }}

jobs:
  versions:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - name: The registry is set and the tag is the project's version
        run: |
          test -n "$REGISTRY" || { echo "set the repository variable REGISTRY"; exit 1; }
          grep -qxF "version = \"${GITHUB_REF_NAME#v}\"" pyproject.toml || { echo "pyproject.toml has another version"; exit 1; }

  check:
    needs: versions
    uses: ./.github/workflows/ci.yml

  images:
    needs: check
    # The GPU image needs about 60 GB of disk to build. LARGE_RUNNER names a runner that has it.
    runs-on: ${{ vars.LARGE_RUNNER || 'ubuntu-24.04' }}
    strategy:
      matrix:
        target: [cpu, gpu]
    steps:
      - uses: actions/checkout@v5
      - name: Free disk space
        if: runner.environment == 'github-hosted'
        run: sudo rm -rf /usr/share/dotnet /usr/local/lib/android /usr/local/.ghcup /opt/hostedtoolcache
      - name: Build, try and push
        env:
          TARGET: ${{ matrix.target }}
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          image="$REGISTRY/covrage:${GITHUB_REF_NAME#v}-$TARGET"
          docker build --target "$TARGET" --tag "$image" .
          docker run --rm "$image" bash -c 'covrage --help && wget --version && python -c "import serve.app, loadtests"'
          printenv REGISTRY_PASSWORD | docker login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin
          docker push "$image"

  charts:
    needs: images
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: azure/setup-helm@v4
        with:
          version: v4.3.1
      - name: Package and push
        env:
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          # The published charts know their image.
          yq --inplace '.image.repository = strenv(REGISTRY) + "/covrage"' charts/covrage/values.yaml
          helm dependency update charts/covrage-stack
          helm package charts/covrage charts/covrage-stack --destination dist
          printenv REGISTRY_PASSWORD | helm registry login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin
          for chart in dist/*.tgz; do helm push "$chart" "oci://$REGISTRY/charts"; done
