# From the root of a checkout: docker build -f deploy/Dockerfile -t ratelord .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION=dev
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath \
      -ldflags "-s -w -X github.com/ratelord/ratelord/internal/cli.version=$VERSION" -o /out/ratelord . \
 && mkdir /out/data

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /out/ratelord /usr/bin/ratelord
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
# The data directory must be the daemon's own, which the root of a mounted volume may not be.
# These addresses are beyond loopback, so the daemon wants RATELORD_REQUIRE_ACCESS too.
ENV RATELORD_DATA_DIR=/data/ratelord RATELORD_LISTEN=0.0.0.0:7467 RATELORD_ADMIN=0.0.0.0:7468
VOLUME /data
EXPOSE 7467 7468
HEALTHCHECK --interval=15s --timeout=6s CMD ["/usr/bin/ratelord", "status"]
ENTRYPOINT ["/usr/bin/ratelord"]
CMD ["serve"]
