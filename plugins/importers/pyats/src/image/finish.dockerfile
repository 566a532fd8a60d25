RUN ln -s /pyats /workspace \
    && /pyats/bin/pip freeze --disable-pip-version-check >/pyats/installation/requirements.txt \
    && for tool in git ping ssh telnet tini; do \
      command -v $tool >/dev/null || echo "warning: the image has no $tool"; \
    done
ENTRYPOINT ["/pyats/installation/entrypoint.sh"]
