steps:
- id: fit
  run: |
    echo fitting
    mkdir -p out/empty; install -m 755 data out/model; ln -s model out/link
    for i in $(seq 40); do echo $i >out/$i; done
    echo score=7 >$PLAYBOOK_OUTPUT
  sources: data
  generates: out
- run: echo ${{ steps.fit.score }}
