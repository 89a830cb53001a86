# Two images, chosen with --target node or --target operator. Each holds one static program.
FROM rust:1.95 AS build
ARG PROFILE=release
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    make static PROFILE=$PROFILE OUT=/out

FROM scratch AS operator
COPY --from=build /out/keyfleet-operator /usr/local/bin/keyfleet-operator
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/keyfleet-operator"]

FROM scratch AS node
COPY --from=build /out/keyfleet-node /usr/local/bin/keyfleet-node
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
WORKDIR /data
EXPOSE 6379 16379
ENTRYPOINT ["/usr/local/bin/keyfleet-node"]
