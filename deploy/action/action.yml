name: Use ratelord
description: Sends the rest of a job through a shared ratelord. The runner needs the ratelord program on its PATH.
inputs:
  server:
    description: The URL of the server's admin port, such as https://ratelord.example.com:7468.
    required: true
  secret:
    description: What `ratelord access add` printed.
    required: true
  server-ca:
    description: The text of the certificate that issued the server's, if the runner does not trust that already.
  agent:
    description: The name under which the job is counted.
    default: ci-${{ github.run_id }}
  urgency:
    description: high, normal or background.
  max-wait:
    description: How long a request may be held, such as 10m.
runs:
  using: composite
  steps:
    - shell: bash
      run: '"$GITHUB_ACTION_PATH/set-up"'
      env:
        RATELORD_SERVER: ${{ inputs.server }}
        RATELORD_SECRET: ${{ inputs.secret }}
        SERVER_CA: ${{ inputs.server-ca }}
        AGENT: ${{ inputs.agent }}
        URGENCY: ${{ inputs.urgency }}
        MAX_WAIT: ${{ inputs.max-wait }}
