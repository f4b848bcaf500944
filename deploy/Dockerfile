# From the repository's root: docker build -f deploy/Dockerfile -t localhost/shoal:0.1.0 .
FROM docker.io/library/rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN deploy/build-static /shoal

# With a ready-made binary, deploy/image uses this stage alone, which needs no pull.
FROM scratch
COPY --from=build /shoal /usr/local/bin/shoal
LABEL org.opencontainers.image.title=shoal org.opencontainers.image.licenses=Apache-2.0
ENV PATH=/usr/local/bin
USER 65532:65532
EXPOSE 6789 6800 7480
ENTRYPOINT ["shoal"]
CMD ["--help"]
