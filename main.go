// Command ratelord is a forward proxy that governs how agents spend GitHub's rate limits.
package main

import (
	_ "embed"
	"os"

	"github.com/ratelord/ratelord/internal/cli"
)

//go:embed policies.yaml
var defaultPolicies []byte

func main() { os.Exit(cli.Main(os.Args[1:], defaultPolicies)) }
