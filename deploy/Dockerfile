# Build from the repository's root:  docker build -f deploy/Dockerfile -t gridseal .
ARG BUILD_IMAGE=rust:1.95-bookworm
# It needs only glibc and libgcc, and root certificates if PostgreSQL or OTLP is to use public ones.
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12
# With `prebuilt`, the context is a directory that holds the two programs.
ARG BINARIES=compiled

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo install --locked --path . --root /out

FROM scratch AS compiled
WORKDIR /empty
COPY --from=build /out/bin/gridseal /out/bin/gridseal-meter /programs/

FROM scratch AS prebuilt
WORKDIR /empty
COPY gridseal gridseal-meter /programs/

FROM ${BINARIES} AS binaries

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="Gridseal" org.opencontainers.image.licenses="Apache-2.0"
COPY --from=binaries /programs/ /usr/local/bin/
# A new volume takes its owner from here.
COPY --from=binaries --chown=65532:65532 /empty /var/lib/gridseal
USER 65532:65532
WORKDIR /var/lib/gridseal
ENTRYPOINT ["/usr/local/bin/gridseal"]
CMD ["--help"]
