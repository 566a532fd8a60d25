# shellcheck shell=sh
# Installs playbook in a pod, as the lines on stdin direct. Each gets the answer `yes` or `no`.
# $1 is the binary's folder in a claim, and the other arguments join the keeper.
# containerd ends stdin once stderr is closed, so that stays open under another number.
exec 3>&2 2>&1
kept=$1 bin=/.playbook/bin
shift
unset LD_PRELOAD LD_AUDIT
umask 077

receive() {
  mkdir -p $bin && rm -f "$bin/$1" || return
  echo ::yes
  head -c "$2" >"$bin/$1" && [ "$(wc -c <"$bin/$1")" -eq "$2" ]
}

# An image may have any of these programs, and a small `wget` may lack TLS.
fetch() {
  curl -fsS --connect-timeout 10 -o "$2" "$1" 2>/dev/null || wget -q -T 10 -O "$2" "$1" ||
    { command -v python3 >/dev/null && python3 -c 'import shutil, sys, urllib.request as web
shutil.copyfileobj(web.urlopen(sys.argv[1], timeout=10), sys.stdout.buffer)' "$1" >"$2"; }
}

download() {
  mkdir -p $bin && rm -f "$bin/$1" && fetch "$3" "$bin/$1" </dev/null &&
    [ "$(sha256sum <"$bin/$1")" = "$2  -" ]
}

take() {
  [ -d "$kept" ] && rm -rf $bin && cp -R "$kept" $bin && touch "$kept"
}

# Another run may be quicker, so the folder gets its name only when it is complete.
keep() {
  mkdir -p "${kept%/*}" && cp -R $bin "$kept.$1" && { [ -d "$kept" ] || mv "$kept.$1" "$kept"; }
  rm -rf "$kept.$1" "$kept/${kept##*/}.$1"
  [ -d "$kept" ]
}

start() {
  chmod 755 $bin $bin/* && "$@" --help >/dev/null </dev/null || return
  mkfifo /.playbook/wake 2>/dev/null
  : >/.playbook/installed && echo >/.playbook/wake
}

while read -r verb first second third; do
  case $verb in
  installed) [ -e /.playbook/installed ] ;;
  receive) receive "$first" "$second" ;;
  download) download "$first" "$second" "$third" ;;
  take) take ;;
  keep) keep "$first" ;;
  start) start "$@" ;;
  join) echo ::yes && exec "$@" 2>&3 ;;
  esac && echo ::yes || echo ::no
done
