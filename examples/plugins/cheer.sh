# shellcheck shell=bash disable=SC2154

#[playbook(cheer)]
cheer() {
  for _ in $(seq "${ctx[times]}"); do
    echo "Hooray for ${ctx[who]}!"
  done
}
