#compdef playbook
_playbook() {
  local line value entry wants_files outcome=1
  local -a whole keys typed=("${(@Q)words[1,CURRENT-1]}" "${(Q)PREFIX}")
  for line in ${(f)"$(${typed[1]/#\~/$HOME} __complete -- "${typed[@]}" 2>/dev/null)"}; do
    if [[ $line == :files ]]; then
      wants_files=yes
      continue
    fi
    value=${line%%$'\t'*}
    entry=${${value//\\/\\\\}//:/\\:}
    [[ $line == *$'\t' ]] || entry+=:${line#*$'\t'}
    if [[ $value == *= ]]; then keys+=($entry); else whole+=($entry); fi
  done
  _describe -t values value whole && outcome=0
  _describe -t keys key keys -S '' && outcome=0
  if [[ -n $wants_files ]]; then
    compset -P '--*='
    _files && outcome=0
  fi
  return outcome
}

# From a folder of $fpath, this file is itself the function, and is being called.
if [[ $funcstack[1] == _playbook ]]; then
  _playbook "$@"
else
  compdef _playbook playbook
fi
