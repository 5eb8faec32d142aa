# A job that spends its GitHub quota through a shared ratelord. Copy it to .github/workflows/.
#   variable PROXY_CA        the text of secrets/ca.pem
#   secret   PROXY_PASSWORD  the password of the agent "release"
name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: write
jobs:
  release:
    runs-on: [self-hosted, linux] # a runner that can reach the proxy
    steps:
      - name: Trust the proxy's CA, beside the system's
        env:
          PROXY_CA: ${{ vars.PROXY_CA }}
        run: |
          bundle="$RUNNER_TEMP/ca-bundle.pem"
          { cat /etc/ssl/certs/ca-certificates.crt; echo "$PROXY_CA"; } > "$bundle"
          for name in SSL_CERT_FILE CURL_CA_BUNDLE REQUESTS_CA_BUNDLE NODE_EXTRA_CA_CERTS; do
            echo "$name=$bundle" >> "$GITHUB_ENV"
          done

      # Set the proxy on the steps that call the API and not on the job: it tunnels only to the hosts it allows.
      - name: Publish the release
        env:
          # AGENT~WORKLOAD~URGENCY:PASSWORD
          HTTPS_PROXY: http://release~publish~high:${{ secrets.PROXY_PASSWORD }}@ratelord.example.com:7467
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --generate-notes
