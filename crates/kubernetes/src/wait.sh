# shellcheck shell=sh
# The first process of a pod. It waits until install.sh is done, and then runs its arguments.
trap 'exit 143' TERM
mkfifo /.playbook/wake 2>/dev/null || [ -p /.playbook/wake ] || exit 127
read -r _ </.playbook/wake
[ -z "${LD_PRELOAD:-}" ] || export PLAYBOOK_LD_PRELOAD="$LD_PRELOAD"
[ -z "${LD_AUDIT:-}" ] || export PLAYBOOK_LD_AUDIT="$LD_AUDIT"
unset LD_PRELOAD LD_AUDIT
exec "$@"
