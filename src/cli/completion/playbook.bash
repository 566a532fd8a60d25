# shellcheck shell=bash
_playbook() {
  local words=() word joins='' i line value wants_files=''
  # Bash splits `mode=fast` into three words, and playbook needs it whole.
  for ((i = 0; i <= COMP_CWORD; i++)); do
    word=${COMP_WORDS[i]-}
    if [[ $word == [=:] || $joins && $word ]]; then
      words[${#words[@]} - 1]+=$word
    else
      words+=("$word")
    fi
    [[ $word == [=:] ]] && joins=yes || joins=''
  done
  # Bash replaces only what follows the last of those characters.
  local current=${words[${#words[@]} - 1]}
  local kept=${current%"${current##*[=:]}"}
  COMPREPLY=()
  while IFS= read -r line; do
    if [[ $line == :files ]]; then
      wants_files=yes
    else
      value=${line%%$'\t'*}
      printf -v value %q "${value#"$kept"}"
      COMPREPLY+=("${value//\\,/,}")
    fi
  done < <("${words[0]/#\~/$HOME}" __complete -- "${words[@]}" 2>/dev/null)
  if [[ $wants_files && ${#COMPREPLY[@]} == 0 ]]; then
    compopt -o default 2>/dev/null
  elif [[ $wants_files ]]; then
    compopt -o filenames 2>/dev/null
    while IFS= read -r line; do COMPREPLY+=("$line"); done < <(compgen -f -- "${current#"$kept"}")
  elif [[ ${#COMPREPLY[@]} == 1 && ${COMPREPLY[0]} == *= ]]; then
    compopt -o nospace 2>/dev/null
  fi
  return 0
}
complete -F _playbook playbook
