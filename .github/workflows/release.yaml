# A tag such as v0.1.0 publishes the images and the chart in this repository's packages, and a release with the programs.
name: Release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
defaults:
  run:
    shell: bash
jobs:
  version:
    runs-on: ubuntu-24.04
    outputs:
      version: ${{ steps.names.outputs.version }}
      registry: ${{ steps.names.outputs.registry }}
    steps:
      - uses: actions/checkout@v4
      - id: names
        name: Check that the tag is the version of the crates and of the chart
        run: |
          version=${GITHUB_REF_NAME#v}
          grep -Fx "version = \"$version\"" Cargo.toml
          grep -Fx "version: $version" charts/keyfleet/Chart.yaml
          grep -Fx "appVersion: $version" charts/keyfleet/Chart.yaml
          printf 'version=%s\nregistry=ghcr.io/%s\n' "$version" "${GITHUB_REPOSITORY_OWNER,,}" >>"$GITHUB_OUTPUT"

  linux:
    needs: version
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    permissions: {contents: read, packages: write}
    env:
      REGISTRY: ${{ needs.version.outputs.registry }}
      TAG: ${{ needs.version.outputs.version }}-${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - name: Build the programs once, for both the images and the archive
        run: make images archive ENGINE=buildah
      - name: Start each image
        run: |
          for image in node operator; do
            podman run --rm "$REGISTRY/keyfleet-$image:$TAG" --version
          done
      - name: Push the images
        env: {TOKEN: "${{ github.token }}"}
        run: |
          buildah login --username "$GITHUB_ACTOR" --password-stdin ghcr.io <<<"$TOKEN"
          for image in node operator; do buildah push "$REGISTRY/keyfleet-$image:$TAG"; done
      - uses: actions/upload-artifact@v4
        with: {name: "linux-${{ matrix.arch }}", path: target/*.tar.gz, if-no-files-found: error}

  # The node needs Linux, but the plugin runs where kubectl does.
  macos:
    needs: version
    runs-on: macos-15
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: cargo build --locked --release -p kubectl-keyfleet
      - run: tar -czf target/kubectl-keyfleet-darwin-arm64.tar.gz LICENSE -C target/release kubectl-keyfleet kubectl_complete-keyfleet
      - uses: actions/upload-artifact@v4
        with: {name: macos, path: target/*.tar.gz, if-no-files-found: error}

  publish:
    needs: [version, linux, macos]
    runs-on: ubuntu-24.04
    permissions: {contents: write, packages: write}
    env:
      REGISTRY: ${{ needs.version.outputs.registry }}
      TAG: ${{ needs.version.outputs.version }}
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: azure/setup-helm@v4
      - uses: actions/download-artifact@v4
        with: {path: dist, merge-multiple: true}
      - name: Give both architectures one tag
        run: |
          docker login --username "$GITHUB_ACTOR" --password-stdin ghcr.io <<<"$GH_TOKEN"
          for image in "$REGISTRY"/keyfleet-{node,operator}:"$TAG"; do
            docker buildx imagetools create --tag "$image" "$image"-{amd64,arm64}
          done
      - name: Publish the chart
        run: |
          make chart
          helm push target/chart/keyfleet-*.tgz "oci://$REGISTRY/charts"
          cp target/chart/keyfleet-*.tgz dist
      - name: Make the release
        working-directory: dist
        run: |
          sha256sum -- *.*gz >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes -- *
