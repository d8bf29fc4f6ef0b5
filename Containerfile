FROM rust:1-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock README.md redis-set.conf ./
COPY src src
COPY benches benches
COPY docs docs
RUN docs/debian/build

FROM debian:bookworm-slim
COPY --from=build /source/target/debian/*.deb /tmp/
RUN apt-get update && apt-get install -y /tmp/*.deb && rm -rf /tmp/*.deb /var/lib/apt/lists
USER redis-set
VOLUME /var/lib/redis-set
EXPOSE 6379
ENTRYPOINT ["redis-set", "/etc/redis-set/redis-set.conf", "--dir", "/var/lib/redis-set", "--bind", "* -::*"]
