#!/bin/sh
# Runs its arguments, or else a shell, in the workspace and with its virtual environment.
set -e

# The builder prints three lines here too, which scripts that read the output skip.
echo "[Entrypoint] Starting the pyATS image"
echo "[Entrypoint] Workspace: $WORKSPACE"
echo "[Entrypoint] Using its virtual environment"

# shellcheck source=/dev/null
. "$WORKSPACE/bin/activate"
cd "$WORKSPACE"

[ -n "${1-}" ] || set -- "$(command -v bash || command -v sh)"
# The first process must pass signals on, and reap what jobs leave behind.
if [ $$ = 1 ] && [ -x /bin/tini ]; then
  exec /bin/tini -- "$@"
fi
exec "$@"
