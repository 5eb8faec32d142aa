package cli

import "testing"

func TestPolicyCommands(t *testing.T) { runScripts(t, "testdata/policy") }
