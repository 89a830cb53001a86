# The suite's client pod. `make e2e-image` lays out the context: our client, redis-cli and its libraries.
FROM scratch
COPY . /
USER 65532:65532
ENTRYPOINT ["/client", "idle"]
