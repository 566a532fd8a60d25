FROM busybox
ARG OWNER
ARG port=8080
# One RUN downloads, uses and removes the licence, so that no layer holds it.
RUN mkdir /out && wget -qO /tmp/licence "http://127.0.0.1:$port/v1/secrets/env/licence" && \
    echo "built for $OWNER with a licence of $(wc -c </tmp/licence) bytes" >/out/stamp && rm /tmp/licence
