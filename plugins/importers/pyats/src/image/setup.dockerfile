LABEL pyats=pyats-image-builder
ENV WORKSPACE=/pyats

# What pyATS reaches devices with. Without a mirror the build goes on, and warns at its end.
# Debian 9 and 10, under the older Pythons, have moved to the archive.
RUN if command -v apt-get >/dev/null; then \
      [ ! -f /etc/apt/sources.list ] || sed -i -E -e '/ stretch-updates /d' \
        -e '/ (stretch|buster)/s#//(deb|security)\.debian\.org#//archive.debian.org#' /etc/apt/sources.list; \
      apt-get -o Acquire::Check-Valid-Until=false -o Acquire::Check-Date=false update \
        && apt-get install -y --no-install-recommends git iputils-ping net-tools openssh-client telnet \
        && apt-get install -y --no-install-recommends tini; \
      apt-get clean; rm -rf /var/lib/apt/lists/*; \
    fi; \
    [ -e /bin/tini ] || [ ! -e /usr/bin/tini ] || ln -s /usr/bin/tini /bin/tini
RUN python3 -m venv /pyats
WORKDIR /pyats
