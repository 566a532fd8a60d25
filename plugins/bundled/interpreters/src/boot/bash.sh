# shellcheck shell=bash disable=SC1090,SC2034
# Calls the function $1 of the file $0. Stdin holds the context's fields, and then the file's text.
declare -A ctx
while IFS= read -r -d '' __key && [[ -n $__key ]]; do
  IFS= read -r -d '' __value
  ctx["$__key"]=$__value
done
IFS= read -r -d '' __text || true
IFS= read -r -d '' __saved <"$0" || true
__function=$1 __file=$0
shift
# A script may find its folder by $0, but runs its main part if $0 equals BASH_SOURCE as text.
BASH_ARGV0=${__file%/*}/./${__file##*/}
# The guard around a main part often ends the file with status 1, which is not a failure.
trap 'if ((${#BASH_SOURCE[@]} == 0)); then __flags=$-; set +e; fi' RETURN
# Sourcing by path puts the file's name in errors, but fails on CRLF, a BOM or UTF-16.
if [[ $__saved == "$__text" ]]; then source "$__file"; else source <(printf %s "$__text"); fi
__status=$?
trap - RETURN
if ((__status > 1)); then exit "$__status"; fi
if [[ ${__flags:-} == *e* ]]; then set -e; fi
unset __key __value __text __saved __file __status __flags
if ! declare -F -- "$__function" >/dev/null; then
  echo "the file defines no function $__function" >&2
  exit 127
fi
"$__function"
