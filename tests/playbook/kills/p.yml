# The history keeps a value of this size as a blob.
padding: ${{ range(999) | list }}
steps:
- id: each
  matrix: {s: [a, b, c]}
  steps:
  - id: prepare
    run: |
      . ./task.sh
      read version <in/${{ s }}
      begin prepare.${{ s }} $version
      echo half >mid-${{ s }}
      sleep 0.001
      echo $version >mid-${{ s }}
      end
    sources: in/${{ s }}
    generates: mid-${{ s }}
  - id: fit
    run: |
      rm -rf out/${{ s }}
      . ./task.sh
      read version <mid-${{ s }}
      begin fit.${{ s }} $version
      mkdir -p out/${{ s }}
      echo $version >out/${{ s }}/model
      for part in 1 2; do printf '%70000s' $version.$part >out/${{ s }}/$version.$part; done
      end
    sources: mid-${{ s }}
    generates: out/${{ s }}
- id: merge
  run: |
    . ./task.sh
    begin merge $(cat out/*/model | tr '\n' +)
    echo half >merged
    cat out/*/model >merged
    end
  sources: out
  generates: merged
  artifacts: merged
- id: note
  action: sys_file
  path: note
  contents: ${{ steps.merge.token }}
# This shell gets its script in a temporary file.
- id: report
  shell: env bash
  run: |
    . ./task.sh
    begin report ${{ steps.each | map(attribute="result.fit.token") | join("+") }}
    end
