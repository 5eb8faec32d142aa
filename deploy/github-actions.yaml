# A job that goes through a shared ratelord. Copy this to .github/workflows/, and action/ to .github/actions/ratelord/.
name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: write
jobs:
  release:
    runs-on: [self-hosted, linux] # a runner that can reach the server
    steps:
      - uses: actions/checkout@v5
      - uses: ./.github/actions/ratelord
        with:
          server: https://ratelord.example.com:7468
          secret: ${{ secrets.RATELORD_SECRET }}
          agent: release
          urgency: high
      - run: npm ci
      # Under `run`, a step that is held says so in a notice.
      - run: ratelord run --agent release --urgency high -- gh release create "$GITHUB_REF_NAME" --generate-notes
        env:
          GH_TOKEN: ${{ github.token }}
