tag: 1
steps:
- {id: packages, run: alpha, python: {packages: [alpha]}}
- {run: x, docker: {image: "registry.example/team/app:${{ tag }}", platform: linux/arm64}}
- {run: x, docker: {image: team/local, pull: never}}
