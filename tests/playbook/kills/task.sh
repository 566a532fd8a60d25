# shellcheck shell=bash
# Each execution of a task makes a token that no other has, and notes its start and its end.

begin() {
  token=$1/$2/$$.$RANDOM
  echo "$1" >>../started
}

end() {
  echo "made $token"
  echo '{"loss": 1}' >>"$PLAYBOOK_METRICS"
  echo "token=$token" >"$PLAYBOOK_OUTPUT"
  echo "$token" >>../ended
}
