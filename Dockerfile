FROM rust:1.95.0-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin attp

FROM debian:12.9-slim
# The build image's public roots, for issuers and lists behind https.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/attp /usr/local/bin/
RUN useradd --uid 10001 --no-create-home attp && install -d -o attp -g attp -m 0700 /var/lib/attp
USER 10001
ENV ATTP_LISTEN=0.0.0.0:8470 ATTP_DATA_DIR=/var/lib/attp
VOLUME /var/lib/attp
EXPOSE 8470
ENTRYPOINT ["attp"]
CMD ["serve", "--config", "/etc/attp/attp.toml"]
