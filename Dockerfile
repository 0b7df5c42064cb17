# `packaging/build image` makes the same image without Docker. See docs/containers.md.
FROM rust:1.95 AS build
WORKDIR /source
COPY . .
RUN packaging/build root && chown 65532:65532 target/image/root/run target/image/root/var/lib/lockward

FROM scratch
COPY --from=build /source/target/image/root/ /
USER 65532:65532
# Any user then has root's default state directory, /var/lib/lockward.
ENV PATH=/usr/bin:/usr/sbin XDG_STATE_HOME=/var/lib
VOLUME /var/lib/lockward
EXPOSE 111/tcp 111/udp 4045/tcp 4045/udp
HEALTHCHECK --interval=10s CMD ["lockward", "status"]
ENTRYPOINT ["lockward"]
CMD ["serve"]
