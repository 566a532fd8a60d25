# Finds the variants in each sample of a sheet, and merges them into one table.
# The reads are simulated. Run it in this folder with `playbook run`.
sheet: samples.csv       # One row for each sample
reference: reference.fa  # The sequence to align to
min_quality: 20          # Bases below this are trimmed from the end of a read
min_depth: 3             # Fewer reads than this make no variant
whitelist: [steps.py]

steps:
- id: each
  matrix: {row: "${{ table(sheet, key='sample') }}"}
  folder: out/${{ row.sample }}
  steps:
  - id: trim
    action: trim
    sources: ${{ row.reads }}
    generates: ${{ folder }}/trimmed.txt
  - id: align
    action: align
    resources: {cpus: 1, memory: 100m}
    sources: ["${{ reference }}", "${{ folder }}/trimmed.txt"]
    generates: ${{ folder }}/aligned.tsv
  - id: call
    action: call
    sources: ["${{ reference }}", "${{ folder }}/aligned.tsv"]
    generates: ${{ folder }}/variants.tsv

- id: merge
  run: cat ${{ steps.each | map(attribute="result.call.path") | words }} | tee out/variants.tsv
  generates: out/variants.tsv
