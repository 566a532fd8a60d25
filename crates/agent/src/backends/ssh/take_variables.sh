# The user's own shell reads the profile and writes its variables to a file, so that it can neither
# read our channel nor hold it open.
has_variables=
if PLAYBOOK_LOGIN=$(mktemp); then
  export PLAYBOOK_LOGIN
  save="/bin/sh -c 'export -p >\"\$PLAYBOOK_LOGIN\"'"
  # `conda init` writes to a part of .bashrc that only an interactive shell reads.
  "${SHELL:-sh}" -l -i -c "$save" </dev/null >/dev/null 2>&1
  # tcsh takes `-l` only alone, and a profile that starts another shell loses the command.
  test -s "$PLAYBOOK_LOGIN" || echo "$save" | "${SHELL:-sh}" -l >/dev/null 2>&1
  before=$PATH first='' last=''
  test -s "$PLAYBOOK_LOGIN" && has_variables=yes
  command . "$PLAYBOOK_LOGIN" 2>/dev/null
  # What only the earlier PATH had stays, and comes first unless it is the system's.
  IFS=:
  set -f
  for folder in $before; do
    case :$PATH: in *:"$folder":*) continue ;; esac
    case $folder in
    /bin | /sbin | /usr/*bin | /usr/*games | /snap/bin) last=$last:$folder ;;
    *) first=$first$folder: ;;
    esac
  done
  set +f
  PATH=$first$PATH$last
  rm -f "$PLAYBOOK_LOGIN"
  unset IFS PLAYBOOK_LOGIN
fi
