# shellcheck shell=bash disable=SC1090,SC2034
# $0 is the file and $1 the function. Stdin holds the context's fields, and then the file's text.
declare -A ctx
while IFS= read -r -d '' __key && [[ -n $__key ]]; do
  IFS= read -r -d '' __value
  ctx["$__key"]=$__value
done
IFS= read -r -d '' __text || true
IFS= read -r -d '' __saved <"$0" || true
__function=$1 __file=$0
shift
# A file may find its folder by $0, and may run its main part if $0 is spelled as BASH_SOURCE is.
BASH_ARGV0=${__file%/*}/./${__file##*/}
# Such a guard often ends the file with status 1, which is no failure.
trap 'if ((${#BASH_SOURCE[@]} == 0)); then __flags=$-; set +e; fi' RETURN
# By its path, errors give the file's name and lines. Bash cannot read CRLF, a BOM or UTF-16 so.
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
