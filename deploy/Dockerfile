# From the repository's root:  docker build -f deploy/Dockerfile -t ksketch:0.2.0 .

# The full image has the C compiler. The slim one has the same Python, at the same path.
FROM python:3.13-trixie AS build
ARG EXTRAS=avro,protobuf
WORKDIR /src
COPY LICENSE MANIFEST.in README.md pyproject.toml setup.py ./
COPY sketch_core sketch_core
COPY consumer consumer
RUN python -m venv --without-pip /opt/ksketch \
    && python -m pip --python /opt/ksketch/bin/python install --no-cache-dir ".${EXTRAS:+[$EXTRAS]}"

FROM python:3.13-slim-trixie
COPY --from=build /opt/ksketch /opt/ksketch
ENV PATH=/opt/ksketch/bin:$PATH
# Loopback cannot be reached from outside a container. This overrides `listen` in a TOML file.
ENV KSKETCH_LISTEN=0.0.0.0:9753
# The user is a number, because Kubernetes cannot verify that a named user is not root.
USER 10001:10001
# The compiled kernel is optional, so pip succeeds even if it fails to compile. Check that it did.
RUN version=$(ksketch --version) && case "$version" in \
        *"(compiled kernel"*) ;; \
        *) echo "the kernel is not compiled: $version" >&2; exit 1 ;; \
    esac
EXPOSE 9753
# With no shell in between, SIGTERM reaches the worker and it takes its last checkpoint.
ENTRYPOINT ["ksketch"]
CMD ["--help"]
