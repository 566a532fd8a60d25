# pip clones an editable package into src, and git notes the URL there with its password.
RUN set -e; \
    install="/pyats/bin/pip install --disable-pip-version-check --no-cache-dir"; \
    files=$(find /pyats/installation/requirements -name '*.txt' | sort -V); \
    [ -z "$files" ] || $install --quiet 'pip>=21.3' || echo 'warning: pip is too old for some wheels'; \
    for file in $files; do $install --requirement "$file"; done; \
    for config in /pyats/src/*/.git/config; do \
      [ ! -f "$config" ] || sed -i -E 's#(https?://)[^/]*@#\1#' "$config"; \
    done
