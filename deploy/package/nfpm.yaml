# The .deb has no maintainer scripts: installing it starts and enables nothing.
name: ratelord
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: The ratelord project
homepage: https://github.com/ratelord/ratelord
description: |
  proxy that shares API rate limits and budgets among agents, bots and CI jobs
  It forecasts when a quota will run out, approves, delays or refuses each
  request by policy, and records why.
recommends: [ca-certificates]
contents:
  - {src: "bin/dist/linux_${ARCH}/ratelord", dst: /usr/bin/ratelord, expand: true, file_info: {mode: 0755}}
  - {src: deploy/systemd/ratelord.service, dst: /lib/systemd/system/ratelord.service, file_info: &readable {mode: 0644}}
  - {src: bin/completions/ratelord.bash, dst: /usr/share/bash-completion/completions/ratelord, file_info: *readable}
  - {src: bin/completions/_ratelord, dst: /usr/share/zsh/vendor-completions/_ratelord, file_info: *readable}
  - {src: bin/completions/ratelord.fish, dst: /usr/share/fish/vendor_completions.d/ratelord.fish, file_info: *readable}
  - {src: bin/manual, dst: /usr/share/doc/ratelord, type: tree}
